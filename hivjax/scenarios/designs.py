"""Scenarios that are computed as they are needed, and so take no memory."""

import abc
import hashlib
import math
from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa

from hivjax import limits
from hivjax.core.utils import as_floats
from hivjax.errors import InputError


class Scenarios(abc.ABC):
    """Rows of values that can be gone through in blocks.

    Attributes:
        names: The columns: parameters, which hold floats, and any labels.
        size: How many rows there are. For a large text file, how many lines.
    """

    names: tuple[str, ...]
    size: int

    @abc.abstractmethod
    def blocks(self, rows: int) -> Iterator[pa.Table]:
        """Tables of `rows` rows each, but for the last."""

    @abc.abstractmethod
    def fingerprint(self) -> str:
        """Text that changes whenever a scenario does."""


class Design(Scenarios):
    """Scenarios that follow from their row numbers and a list of numbers for each parameter."""

    def __init__(self, what: str, numbers: Mapping[str, object]) -> None:
        if not isinstance(numbers, Mapping) or not numbers:
            raise InputError(f"Give {what} by parameter name, as in {{'tau': [0, 0.3]}}.")
        self.names = tuple(numbers)
        self._numbers = [np.atleast_1d(as_floats(name, numbers[name])) for name in numbers]

    @abc.abstractmethod
    def _columns(self, rows: np.ndarray) -> list[np.ndarray]:
        """Each parameter's values in these consecutive rows."""

    def __len__(self) -> int:
        return self.size

    def __repr__(self) -> str:
        return f"{type(self).__name__} of {self.size:,} scenarios over {', '.join(self.names)}"

    def blocks(self, rows: int) -> Iterator[pa.Table]:
        for first in range(0, self.size, rows):
            yield pa.table(
                self._columns(np.arange(first, min(first + rows, self.size))), self.names
            )

    def fingerprint(self) -> str:
        lists = [numbers.tolist() for numbers in self._numbers]
        return hashlib.sha256(f"{self!r}{lists}".encode()).hexdigest()


class Grid(Design):
    """Every combination of the values listed for each parameter. The last varies fastest.

    Examples:
        >>> Grid({"beta_mw": [0.003, 0.005], "tau": [0, 0.1, 0.2]})
        Grid of 6 scenarios over beta_mw, tau
    """

    def __init__(self, values: Mapping[str, object]) -> None:
        super().__init__("a grid's values", values)
        for name, listed in zip(self.names, self._numbers, strict=True):
            if listed.ndim != 1 or not listed.size:
                raise InputError(f"A grid needs a flat list of one or more values for {name}.")
        self.size = math.prod(map(len, self._numbers))
        limits.at_most("scenarios", self.size, limits.SCENARIOS)

    def _columns(self, rows: np.ndarray) -> list[np.ndarray]:
        positions = np.unravel_index(rows, [len(listed) for listed in self._numbers])
        return [listed[at] for listed, at in zip(self._numbers, positions, strict=True)]


class LatinHypercube(Design):
    """`size` random scenarios, with one in each of `size` equal slices of every range.

    Examples:
        >>> LatinHypercube({"beta_mw": (0.001, 0.005), "tau": (0, 0.3)}, 1000)
        LatinHypercube of 1,000 scenarios over beta_mw, tau
    """

    def __init__(self, ranges: Mapping[str, object], size: int, *, seed: int = 0) -> None:
        super().__init__("ranges", ranges)
        for name, ends in zip(self.names, self._numbers, strict=True):
            if ends.shape != (2,) or ends[0] >= ends[1]:
                raise InputError(f"The range of {name} must be two numbers, the lower first.")
        self.size = limits.count("The number of scenarios", size, 1, limits.SCENARIOS)
        self.seed = limits.count("seed", seed, 0)

    def fingerprint(self) -> str:
        return f"{super().fingerprint()} {self.seed}"

    def _columns(self, rows: np.ndarray) -> list[np.ndarray]:
        columns = []
        for column, (low, high) in enumerate(self._numbers):
            stream = np.random.PCG64([self.seed, column])
            slices = _shuffled(rows, self.size, stream.random_raw(6))
            within = np.random.Generator(stream.advance(int(rows[0]))).random(len(rows))
            columns.append(low + (high - low) * ((slices + within) / self.size))
        return columns


def _shuffled(rows: np.ndarray, size: int, keys: np.ndarray) -> np.ndarray:
    """Where `rows` go in a random permutation of `range(size)` that is never held in memory.

    SciPy's hypercube stores one for each column. Here each key gives a one-to-one scramble of
    numbers of a fixed width, repeated for those that land beyond `size` until they are inside.
    """
    bits = max(8, (size - 1).bit_length())
    places = rows.astype(np.uint32)
    outside = np.arange(len(rows))
    while outside.size:
        moved = places[outside]
        for key in keys.tolist():
            moved *= key >> 32 | 1
            moved += key & 0xFFFFFFFF
            moved &= 2**bits - 1
            moved ^= moved >> bits // 2
        places[outside] = moved
        outside = outside[moved >= size]
    return places
