"""Who is in `cascade`: its groups, the paths between them, and their demographic rates.

A key population is a share of each cohort that, for some years, takes a path beside the ordinary
age bands, in one wide band or a few. So it needs no age axis of its own.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from hivjax.core import Linear
from hivjax.data import Demography
from hivjax.data.parsing.ages import age_range
from hivjax.errors import InputError, unknown_name
from hivjax.models.cascade.tables import KEY_POPULATIONS, KeyPopulation

START = 1980
SEXES = ("women", "men")
AREAS = ("urban", "rural")
OPTIONAL = ("msm", "pwid")
AGES = ("0-4", "5-14", *(f"{age}-{age + 4}" for age in range(15, 65, 5)), "65+")
COARSE_AGES = ("0-14", "15-24", "25-49", "50+")
# The first ages of the five-year bands in `tables`, and the end of the last, which is open.
_FIVE_YEARS = np.arange(0, 70, 5)
_END = 70
# Assumed: the years over which the people of an open band are spread, at least.
_MIN_OPEN_WIDTH = 15


class Band(NamedTuple):
    """People of one sex from one birthday to another, and their key population if they have one."""

    sex: str
    first: int
    end: int
    key: str = ""
    is_one_of_several: bool = False

    @property
    def ages(self) -> str:
        return f"{self.first}+" if self.end == _END else f"{self.first}-{self.end - 1}"

    @property
    def name(self) -> str:
        if self.key and not self.is_one_of_several:
            return self.key
        return f"{self.key or self.sex}_{self.ages}"

    @property
    def width(self) -> int:
        years = self.end - self.first
        return max(years, _MIN_OPEN_WIDTH) if self.end == _END else years

    @property
    def covers(self) -> np.ndarray:
        """1 for each five-year age that it holds."""
        return 1.0 * ((self.first <= _FIVE_YEARS) & (self.end > _FIVE_YEARS))


@dataclass(frozen=True)
class Groups:
    """The groups of one model. Every array here has a last axis of groups."""

    ages: tuple[str, ...]
    by_residence: bool
    further: tuple[str, ...]

    key_populations: ClassVar[Mapping[str, KeyPopulation]] = KEY_POPULATIONS

    def __post_init__(self) -> None:
        for name in self.further:
            if name not in OPTIONAL:
                raise unknown_name("key population", name, OPTIONAL)
        spans = [age_range(str(band)) for band in self.ages]
        firsts = [first for first, _ in spans]
        ends = [last + 1 for _, last in spans]
        joined = firsts == [0, *ends[:-1]] and ends[-1] == np.inf
        if not (joined and {15, 50} <= set(firsts) <= set(_FIVE_YEARS)):
            raise InputError(
                f"The ages {', '.join(self.ages)} will not do. Give bands from 0 to an open last "
                "one, which begin at multiples of five up to 65, among them 15 and 50."
            )

    @property
    def keys(self) -> tuple[str, ...]:
        return ("sex_workers", "clients", *self.further)

    @property
    def areas(self) -> tuple[str, ...]:
        """A model without areas has one, with no name."""
        return AREAS if self.by_residence else ("",)

    @functools.cached_property
    def bands(self) -> list[Band]:
        """Every band that has demographic rates, in an order that keeps paths short."""
        edges = [*(int(age_range(band)[0]) for band in self.ages), _END]
        bands = [Band(sex, *span) for sex in SEXES for span in pairwise(edges)]
        for name, key in self.key_populations.items():
            *firsts, end = key.birthdays
            own = sorted({max(edge for edge in edges if edge <= first) for first in firsts})
            own.append(min(edge for edge in edges if edge >= end))
            bands += [Band(key.sex, *span, name, len(own) > 2) for span in pairwise(own)]
        return sorted(bands, key=lambda band: (SEXES.index(band.sex), band.first + band.end))

    @functools.cached_property
    def members(self) -> list[tuple[str, Band]]:
        """Each group's area and band."""
        present = [band for band in self.bands if band.key in ("", *self.keys)]
        return [(area, band) for area in self.areas for band in present]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"{area}_{band.name}".lstrip("_") for area, band in self.members)

    @functools.cached_property
    def labels(self) -> dict[str, tuple[str, ...]]:
        """Each group's label on every axis."""
        areas, bands = zip(*self.members, strict=True)
        return ({"area": areas} if self.by_residence else {}) | {
            "sex": tuple(band.sex for band in bands),
            "age": tuple(band.ages for band in bands),
            "subpopulation": tuple(band.key or f"other_{band.sex}" for band in bands),
        }

    def having(self, axis: str, *labels: str) -> np.ndarray:
        """1 for each group with one of these labels."""
        return 1.0 * np.isin(self.labels.get(axis, self.names), labels)

    def living_in(self, area: str) -> np.ndarray:
        return np.array([float(own == area) for own, _ in self.members])

    def newborn(self, area: str) -> np.ndarray:
        """The share of an area's births that joins each group."""
        return self.living_in(area) * [(band.first == 0) / 2 for _, band in self.members]

    def place(self, area: str, key: str) -> int:
        """Where a key population of one band stands on the axis."""
        return [(own, band.key) for own, band in self.members].index((area, key))

    def aged(self, first: float, last: float) -> np.ndarray:
        """The share of each group that is of these ages."""
        return self.from_table((first <= _FIVE_YEARS) & (last >= _FIVE_YEARS))

    def from_table(self, by_five_years: np.ndarray) -> np.ndarray:
        """Each group's mean over the ages that it covers."""
        covers = np.array([band.covers for _, band in self.members]).T
        return by_five_years @ (covers / covers.sum(axis=0))

    def from_tables(self, by_sex: np.ndarray) -> np.ndarray:
        """`from_table`, where each sex has a table of its own."""
        return self.from_sex([self.from_table(table) for table in by_sex])

    def from_sex(self, by_sex: Any) -> Any:
        """Each group's value, from that of women and that of men."""
        women = self.having("sex", "women")
        return women * by_sex[0] + (1 - women) * by_sex[1]

    def from_bands(self, by_band: Any) -> Any:
        return jnp.asarray(by_band)[np.array([self.bands.index(band) for _, band in self.members])]

    @property
    def adult_ages(self) -> tuple[str, ...]:
        return tuple(band for band in self.ages if age_range(band)[0] >= 15)

    def by_adult_age(self, from_15: np.ndarray) -> np.ndarray:
        """A table by sex and five-year age from 15, as its mean over each of the adult ages."""
        covers = self._adult_covers[:, 3:].T
        return from_15 @ (covers / covers.sum(axis=0))

    @functools.cached_property
    def from_adult_ages(self) -> np.ndarray:
        """Weights of (sex, adult age, group) that give each group its mean."""
        sexes = np.array([self.having("sex", sex) for sex in SEXES])
        return sexes[:, None] * self.from_table(self._adult_covers)

    @property
    def mean_over_15_49(self) -> np.ndarray:
        """Weights by adult age."""
        return self._adult_covers[:, 3:10].mean(axis=1)

    @property
    def _adult_covers(self) -> np.ndarray:
        return np.array([b.covers for b in self.bands if b.sex == "men" and not b.key])[
            -len(self.adult_ages) :
        ]

    def neighbour(self, here: int, step: int) -> int | None:
        """The place of the same people's next band if `step` is 1, or their last if it is −1."""
        area, band = self.members[here]
        alike = [
            place
            for place, (other_area, other) in enumerate(self.members)
            if (other_area, other.sex, other.key) == (area, band.sex, band.key)
        ]
        position = alike.index(here) + step
        return alike[position] if 0 <= position < len(alike) else None

    @functools.cached_property
    def edge_weights(self) -> np.ndarray:
        """By (band, other band), weights on the means that give a band's oldest age less its mean.

        A parabola through the means m₋, m and m₊ of bands of widths h₋, h and h₊ ends the middle
        one at m + a (m₊ − m) + b (m − m₋), where a = h (h + h₋) / ((h + h₊) (h₋ + h + h₊)) and
        b = h h₊ / ((h₋ + h) (h₋ + h + h₊)). With one neighbour it is a straight line.
        """
        widths = [band.width for _, band in self.members]
        weights = np.zeros((len(self), len(self)))
        for here, (_, band) in enumerate(self.members):
            younger = self.neighbour(here, -1)
            # Adults are infected in other ways, so their prevalence says nothing of children's.
            older = None if band.end == 15 else self.neighbour(here, 1)
            width = band.width
            if older is not None and younger is not None:
                span = widths[younger] + width + widths[older]
                weights[here, older] = width * (width + widths[younger]) / (width + widths[older])
                weights[here, younger] = -width * widths[older] / (widths[younger] + width)
                weights[here] /= span
            elif older is not None:
                weights[here, older] = width / (width + widths[older])
            elif younger is not None:
                weights[here, younger] = -width / (widths[younger] + width)
            weights[here, here] = -weights[here].sum()
        return weights

    @functools.cached_property
    def paths(self) -> dict[int, np.ndarray]:
        """Where those who age out of a group go, by how many places along the axis it is.

        Each is an array of (1 + key population, group): the share that goes so far is its first
        row, plus each other row times the share of a cohort that joins that key population.
        """
        paths: dict[int, np.ndarray] = {}
        for here in range(len(self)):
            following = self._following(here)
            for there, key in following.items():
                shares = paths.setdefault(there - here, np.zeros((1 + len(self.keys), len(self))))
                if key:
                    shares[1 + self.keys.index(key), here] = 1
                else:
                    shares[:, here] = [1, *(-(name in following.values()) for name in self.keys)]
        return paths

    def _following(self, here: int) -> dict[int, str]:
        """The places that a group ages into, each with the key population that is joined there."""
        area, band = self.members[here]
        if band.key and (own := self.neighbour(here, 1)) is not None:
            return {own: ""}
        return {
            there: other.key
            for there, (other_area, other) in enumerate(self.members)
            if (other_area, other.sex, other.first) == (area, band.sex, band.end)
            and not (other.key and self.neighbour(there, -1) is not None)
        }

    def beside(self, key: str) -> np.ndarray:
        """1 for each ordinary group of a key population's sex and ages."""
        bands = [band for band in self.bands if band.key == key]
        ordinary = self.having("subpopulation", f"other_{bands[0].sex}")
        return ordinary * self.aged(bands[0].first, bands[-1].end - 1)

    @functools.cached_property
    def cohort_shares(self) -> np.ndarray:
        """In the form of `paths`, the share of its sex and ages that each group holds."""
        own = np.array([self.having("subpopulation", name) for name in self.keys])
        beside = np.array([self.beside(name) for name in self.keys])
        return np.vstack([1 - own.sum(axis=0), own - beside])

    def __len__(self) -> int:
        return len(self.members)

    def demographic_inputs(self, demography: Demography) -> dict[str, Any]:
        """The population in 1980, and the rates that keep it on the path of a country's figures."""
        years = demography.years
        urban = demography.urban_share
        counted = demography.population
        fertility = demography.fertility
        if counted is None or fertility is None:
            raise InputError(
                "The cascade model needs the population by sex and five-year age, and fertility by "
                "age. `hivjax init --country NAME` writes such a table."
            )
        if years[0] > START or years[-1] <= START:
            raise InputError(
                f"The demography runs from {years[0]:g} to {years[-1]:g}, but the cascade model "
                f"starts in {START}. Add rows from {START} on."
            )
        if not (counted > 0).all():
            raise InputError("The demography has nobody of some age. Give every age its people.")
        five_years = np.concatenate([counted[..., :13], counted[..., 13:].sum(-1)[..., None]], -1)
        births = np.pad(fertility, [(0, 0), (3, 4)])[:, None] * five_years * [[1], [0]]
        # Those who reach each fifth birthday: the newborn, then a geometric mean of the two sides.
        newborn = np.repeat(births.sum(axis=(1, 2))[:, None, None] / 2, 2, axis=1)
        reaching = np.sqrt(counted[..., :13] * counted[..., 1:14]) / 5
        birthdays = np.concatenate([newborn, reaching, 0 * newborn], axis=-1)

        def of_band(band: Band) -> np.ndarray:
            sex = SEXES.index(band.sex)
            within = [table[:, sex] @ band.covers for table in (five_years, births)]
            return np.array([*within, *birthdays[:, sex, [band.first // 5, band.end // 5]].T])

        people, born, joining, older = np.stack([*map(of_band, self.bands)], axis=-1)
        growth = np.gradient(np.log(people), years, axis=0)
        first = np.searchsorted(years, START)
        return {
            "population": people[first],
            "urban_share": urban[first],
            "fertility_rate": Linear(years, born / people),
            "ageing_rate": Linear(years, older / people),
            "exit_rate": Linear(years, (joining - older) / people - growth),
            "urbanisation_rate": Linear(years, np.gradient(-np.log1p(-urban.clip(0, 0.99)), years)),
        }


groups_of = functools.lru_cache(16)(Groups)
