"""What a sweep gives back."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from hivjax.core import Output
from hivjax.errors import unknown_name
from hivjax.scenarios import formats
from hivjax.text import words

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

POINTS_DRAWN = 5_000
PANELS_DRAWN = 12


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """A row for each scenario, and draw if there are any. `result["prevalence"]` is a column.

    Attributes:
        path: The file that holds the rows, or None if they are in memory.
        statuses: How many rows have each status. Only those that are "ok" have outputs.
        warnings: Those of the run whose draws were swept.
    """

    path: Path | None
    statuses: Mapping[str, int]
    warnings: tuple[str, ...]
    _names: tuple[str, ...]
    _inputs: tuple[str, ...]
    _outputs: Mapping[str, Output]
    _table: pa.Table | None = None

    def __len__(self) -> int:
        return sum(self.statuses.values())

    def names(self) -> list[str]:
        """The columns: those of the scenarios, any `draw`, the outputs and `status`."""
        return list(self._names)

    def __getitem__(self, name: str) -> np.ndarray:
        return pa.Table.from_batches(self._batches([name]))[name].to_numpy()

    def __repr__(self) -> str:
        where = self.path or "memory"
        rows = "1 row" if len(self) == 1 else f"{len(self):,} rows"
        lines = [f"Sweep of {rows}, in {where}"]
        lines += [f"  {count:,} {status}" for status, count in self.statuses.items()]
        return "\n".join([*lines, f"Columns: {', '.join(self.names())}", *self.warnings])

    def to_pandas(self) -> pd.DataFrame:
        """All the rows, read back if they are in a file."""
        return pa.Table.from_batches(self._batches(self.names())).to_pandas()

    def plot(self, output: str = "prevalence") -> Figure:
        """An output against each of the first 12 parameters, for about 5,000 rows at most.

        Args:
            output: One of the result's columns.
        """
        from hivjax import plotting

        inputs = self._inputs[:PANELS_DRAWN]
        random = np.random.default_rng(0)
        sample = pa.Table.from_batches(
            batch.filter(random.random(len(batch)) < POINTS_DRAWN / len(self))
            for batch in self._batches(list(dict.fromkeys((*inputs, output))))
        )
        figure, panels = plotting.panels(len(inputs), sharey=True)
        size, alpha = (18, 0.9) if len(sample) < 300 else (4, 0.3)
        for axes, name in zip(panels, inputs, strict=True):
            axes.scatter(
                sample[name].to_numpy(), sample[output].to_numpy(), size, alpha=alpha, lw=0
            )
            axes.set_xlabel(plotting.plain(name))
        declared = self._outputs.get(output) or Output(output, words(output), ())
        ticks = plotting.percent_ticks() if declared.is_share else plotting.compact_ticks()
        label = " ".join([declared.label, *output.replace("_", " ").split(".")[1:], "at the end"])
        panels[0].yaxis.set_major_formatter(ticks)
        figure.supylabel(plotting.plain(label), fontsize="medium")
        return figure

    def _batches(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        for name in columns:
            if name not in self.names():
                raise unknown_name("column", name, self.names())
        if self._table is not None:
            return iter(self._table.select(columns).to_batches())
        return formats.read(Path(str(self.path)), columns, (*self._inputs, *self._outputs))
