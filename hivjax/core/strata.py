"""Named strata: the labelled axes along which compartments run, and selection by them.

A *cell* is one combination of labels on a compartment's axes, such as women aged 15-24 in the acute
stage. Every count is a vector over the model's cells, so any selection is a vector of weights. A
*group* is a combination of labels on the axes by which the whole model is stratified.
"""

import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hivjax.errors import InputError, unknown_name

Axes = tuple[str, ...]

AGE = "age"
# Assumption: where a range cuts an open band such as 50+, its people are spread evenly to this age.
OLDEST = 80
_AGES = re.compile(r"(\d+)(?:-(\d+)|(\+))?")
_SEXES = ({"female", "females", "women", "woman", "f"}, {"male", "males", "men", "man", "m"})


@dataclass(frozen=True)
class Strata:
    """A model's cells and groups.

    Attributes:
        labels: The labels of each axis that a compartment runs along.
        compartments: Each compartment's axes.
        group_axes: The axes whose combinations are the groups.
        derived: Further axes, such as sex, that give a label to each of the groups.
    """

    labels: tuple[tuple[str, tuple[str, ...]], ...]
    compartments: tuple[tuple[str, Axes], ...]
    group_axes: Axes
    derived: tuple[tuple[str, tuple[str, ...]], ...] = ()

    @cached_property
    def groups(self) -> tuple[str, ...]:
        """Names such as `women.15-24`. There are none if the model is not stratified."""
        return tuple(map(".".join, self._combinations(self.group_axes))) if self.group_axes else ()

    @cached_property
    def axes(self) -> dict[str, tuple[str, ...]]:
        """The labels of every axis by which people can be selected."""
        derived = {axis: tuple(filter(None, dict.fromkeys(each))) for axis, each in self.derived}
        if AGE in derived:
            derived[AGE] = _narrowest(derived[AGE])
        return dict(self.labels) | derived

    @cached_property
    def cells(self) -> list[dict[str, str]]:
        """Each cell's label by axis."""
        return [
            self._with_derived(dict(zip(axes, labels, strict=True)))
            for axes in self._layouts
            for labels in self._combinations(axes)
        ]

    @cached_property
    def membership(self) -> np.ndarray:
        """An array of (cell, group), 1 where the cell is in the group. No groups count as one."""
        groups = self._combinations(self.group_axes)
        own = [tuple(map(cell.get, self.group_axes)) for cell in self.cells]
        return np.array([[labels == group for group in groups] for labels in own], dtype=float)

    def shape(self, axes: Axes) -> tuple[int, ...]:
        return tuple(len(self.axes[axis]) for axis in axes)

    def total(self, amounts: Iterable[tuple[str | None, Any]]) -> Array:
        """A vector over cells, from amounts shaped like a compartment or, for None, the groups."""
        return self.over_cells(self.by_layout(amounts))

    def by_layout(self, amounts: Iterable[tuple[str | None, Any]]) -> list[Array]:
        """The sum of the amounts of each shape that compartments have."""
        terms: dict[Axes, list[Any]] = {axes: [] for axes in self._layouts}
        for compartment, amount in amounts:
            axes = self._axes_of(compartment)
            if axes and not _broadcasts(jnp.shape(amount), self.shape(axes)):
                raise InputError(
                    f"An array for {compartment or 'the groups'} must run along {', '.join(axes)}, "
                    f"with shape {self.shape(axes)}, but it has shape {jnp.shape(amount)}."
                )
            terms[axes].append(amount if axes else jnp.sum(amount))
        sums = {axes: sum(parts[1:], parts[0]) if parts else 0.0 for axes, parts in terms.items()}
        return [jnp.broadcast_to(x, self.shape(axes)).astype(float) for axes, x in sums.items()]

    def over_cells(self, parts: Sequence[Array]) -> Array:
        """What `by_layout` gives, after any leading axes, joined into a last axis of the cells."""
        leading = parts[0].shape[: parts[0].ndim - len(self.group_axes)]
        return jnp.concatenate([part.reshape(*leading, -1) for part in parts], axis=-1)

    def by_group(self, counts: Any) -> Any:
        """Counts whose last axis is the cells, summed so that it is the groups."""
        if len(self._layouts) == 1:
            return counts
        shared = len(self.group_axes)
        groups = self.membership.shape[1]
        if not shared or any(axes[-shared:] != self.group_axes for axes in self._layouts):
            return counts @ self.membership
        # The groups then repeat along the cells, and a sum is far cheaper than that product.
        return counts.reshape(*counts.shape[:-1], -1, groups).sum(axis=-2)

    def per_compartment(self, by_group: Any, compartment: str | None) -> Any:
        """A value for each group, repeated over a compartment's entries; 0 outside all groups."""
        rows = self.membership[self._cells_of(compartment)]
        return (rows @ by_group).reshape(self.shape(self._axes_of(compartment)))

    def reached(self, weights: np.ndarray) -> set[str | None]:
        """The compartments in which a selection has anybody, and None if it has in the groups."""
        names = (None, *dict(self.compartments))
        return {name for name in names if weights[self._cells_of(name)].any()}

    def select(
        self, choice: Mapping[str, str | Sequence[str]]
    ) -> tuple[np.ndarray, tuple[str, ...]]:
        """The share of each cell that has the labels chosen, and notes on how any was shared out.

        Sex may be female or male whatever the model calls them, and age any range such as 15-24 or
        50+. A label is also found on another axis if the model has none of the name given.
        """
        weights = np.ones(len(self.cells))
        notes = []
        for axis, wanted in choice.items():
            chosen = np.zeros(len(self.cells))
            for label in [wanted] if isinstance(wanted, str) else wanted:
                own_axis, shares, note = self._shares(axis, label)
                chosen += [shares.get(cell.get(own_axis, ""), 0.0) for cell in self.cells]
                notes += note
            weights *= chosen.clip(0, 1)
        if not weights.any():
            words = " and ".join(f"{axis} {label}" for axis, label in choice.items())
            raise InputError(f"Nobody in this model has {words}. Choose other people.")
        return weights, tuple(dict.fromkeys(notes))

    def parse(self, text: str) -> dict[str, list[str]]:
        """The choice for `select` that a name such as `women.15-24` or `risk=high` stands for."""
        if text in self.groups:
            labels = self._combinations(self.group_axes)[self.groups.index(text)]
            return {axis: [label] for axis, label in zip(self.group_axes, labels, strict=True)}
        choice: dict[str, list[str]] = {}
        known = [
            f"{prefix}{x}" for a in self.axes for x in self.axes[a] for prefix in ("", f"{a}=")
        ]
        for word in split_labels(text, known):
            axis, _, label = word.partition("=")
            if axis not in self.axes or not label:
                axis = self._axis_with(word)
                label = word
            choice.setdefault(axis, []).append(label)
        return choice

    @cached_property
    def _layouts(self) -> list[Axes]:
        return list(dict.fromkeys((self.group_axes, *dict(self.compartments).values())))

    def _axes_of(self, compartment: str | None) -> Axes:
        return self.group_axes if compartment is None else dict(self.compartments)[compartment]

    def _cells_of(self, compartment: str | None) -> slice:
        sizes = [math.prod(self.shape(axes)) for axes in self._layouts]
        at = self._layouts.index(self._axes_of(compartment))
        return slice(sum(sizes[:at]), sum(sizes[: at + 1]))

    def _combinations(self, axes: Axes) -> list[tuple[str, ...]]:
        return list(itertools.product(*(self.axes[axis] for axis in axes)))

    def _with_derived(self, cell: dict[str, str]) -> dict[str, str]:
        if not self.derived or not set(self.group_axes) <= cell.keys():
            return cell
        group = self.groups.index(".".join(cell[axis] for axis in self.group_axes))
        return cell | {axis: labels[group] for axis, labels in self.derived}

    def _axis_with(self, label: str) -> str:
        axes = [axis for axis, labels in self.axes.items() if _spelling(label, labels)]
        if len(own := [axis for axis in axes if axis in dict(self.labels)]) > 1:
            raise InputError(f"'{label}' is on several axes. Name one, as in {own[0]}={label}.")
        if not axes and not (AGE in self.axes and _AGES.fullmatch(label)):
            raise unknown_name("stratum", label, itertools.chain(*self.axes.values()))
        return axes[0] if axes else AGE

    def _shares(self, axis: str, label: str) -> tuple[str, dict[str, float], list[str]]:
        """The model's own axis, the share of each of its labels that is chosen, and any notes."""
        if axis == AGE and AGE in self.axes:
            wide = set(filter(None, dict(self.derived).get(AGE, ()))) - set(self.axes[AGE])
            if label not in self.axes[AGE] or wide:
                shares, notes = _age_shares(label, self.axes[AGE])
                return AGE, shares | {band: _share_of(band, label) for band in wide}, notes
        if not _spelling(label, self.axes.get(axis, ())):
            if axis in dict(self.labels):
                raise unknown_name(axis, label, self.axes[axis])
            axis = self._axis_with(label)
        return axis, {_spelling(label, self.axes[axis]): 1.0}, []


def split_labels(text: str, known: Iterable[str]) -> list[str]:
    """`text` split at its full stops, except for those within a known label.

    >>> split_labels("St. Louis.women", ["St. Louis", "Dakar"])
    ['St. Louis', 'women']
    """
    dotted = sorted((label for label in map(str, known) if "." in label), key=len, reverse=True)
    return re.findall(rf"(?:^|\.)({'|'.join([*map(re.escape, dotted), '[^.]*'])})(?=\.|$)", text)


def sex_and_area(groups: Sequence[str]) -> dict[str, tuple[str, ...]]:
    """The labels in names such as `urban_women`, with "" where a name has none."""
    parts = [name.rpartition("_") for name in groups]
    sexes = tuple(last if last in ("women", "men") else "" for *_, last in parts)
    areas = tuple(
        first if sex else (first or last) * ((first or last) in ("urban", "rural"))
        for (first, _, last), sex in zip(parts, sexes, strict=True)
    )
    return {axis: labels for axis, labels in (("sex", sexes), ("area", areas)) if any(labels)}


def _spelling(label: str, labels: Sequence[str]) -> str:
    """`label` as an axis spells it, or "" if the axis lacks it."""
    same = next((words for words in _SEXES if label.lower() in words and len(label) > 1), ())
    return label if label in labels else next((own for own in labels if own.lower() in same), "")


def _broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    return len(shape) <= len(to) and all(
        size in (1, full) for size, full in zip(shape[::-1], to[::-1], strict=False)
    )


def _span(ages: str) -> tuple[float, float]:
    """From which birthday to which: 15-24 is 15 to 25."""
    if not (parts := _AGES.fullmatch(ages)) or int(parts[2] or parts[1]) < int(parts[1]):
        raise InputError(f"Cannot read '{ages}' as ages. Write them as 15-24, 15 or 50+.")
    return int(parts[1]), math.inf if parts[3] else int(parts[2] or parts[1]) + 1


def _narrowest(bands: Sequence[str]) -> tuple[str, ...]:
    """Without those that span others. Their people count as spread evenly over the ones spanned."""
    spans = {band: _span(band) for band in bands if _AGES.fullmatch(band)}

    def spans_another(band: str) -> bool:
        first, last = spans.get(band, (0, 0))
        return any(first <= a and b <= last for other, (a, b) in spans.items() if other != band)

    return tuple(band for band in bands if not spans_another(band))


def _end(first: float, last: float) -> float:
    return max(OLDEST, first + 15) if last == math.inf else last


def _share_of(band: str, wanted: str) -> float:
    """The share of a band's years that are in the range wanted."""
    first, last = _span(band)
    low, high = _span(wanted)
    return max(0, min(high, _end(first, last)) - max(low, first)) / (_end(first, last) - first)


def _age_shares(wanted: str, bands: Sequence[str]) -> tuple[dict[str, float], list[str]]:
    """A band that is cut gives the share of its people that its years in the range would hold."""
    low, high = _span(wanted)
    spans = [_span(band) for band in bands]
    shares = {}
    notes = []
    for band, (first, last) in zip(bands, spans, strict=True):
        shares[band] = _share_of(band, wanted)
        if 0 < shares[band] < 1:
            assumed = f" to age {_end(first, last):g}" if last == math.inf else ""
            notes.append(
                f"Ages {wanted} cut the model's band {band}. They take {shares[band]:.0%} of its "
                f"people, who are assumed to be spread evenly{assumed}, and alike in all else."
            )
    if not any(shares.values()):
        raise InputError(f"The model has nobody aged {wanted}. Its ages are {', '.join(bands)}.")
    if low < min(spans)[0] or high > max(last for _, last in spans):
        notes.append(
            f"Ages {wanted} reach beyond the model's ({bands[0]} to {bands[-1]}), so only the ages "
            "that it has are counted."
        )
    return shares, notes
