"""The two models of Abuelezam (2009): women and men in any number of regions."""

from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from hivjax import limits
from hivjax.core import Flow, Model, Programme, State, parameter
from hivjax.errors import InputError
from hivjax.models.priors import uniform_over_plausible

SEXES = ("women", "men")
PUBLISHED_RULES = {"urban_women": "Abuelezam's (2009) advice"}
ART = Programme(
    "art",
    "tau",
    person_years="art_person_years",
    starts="cumulative_art_starts",
    coverage="art_coverage",
)

_FIGURE_4_1 = {"population": 500, "infected_share": 0.1, "contacts": 60}
_FIGURE_4_1 |= {"birth_rate": 0.02, "death_rate": 0.05}
_FIGURE_3_1 = _FIGURE_4_1 | {"birth_rate": 0.05, "death_rate": 0.02, "beta_mw": 0.003}
_FIGURE_3_1 |= {"tau": 0.01, "treated_share": 0.01, "aids_share": 0.01}


def group_names(regions: tuple[str, ...]) -> tuple[str, ...]:
    """Each region's women, then its men."""
    return tuple(f"{region}_{sex}" for region in regions for sex in SEXES)


def group_labels(regions: tuple[str, ...]) -> dict[str, tuple[str, ...]]:
    """The sex and area of each of `group_names`."""
    areas = tuple(region for region in regions for _ in SEXES)
    return {"sex": SEXES * len(regions), "area": areas}


class TwoSexSI(Model):
    """The thesis's preliminary model: susceptible and infected, by sex and region.

    Abuelezam (2009), section 2.1. The defaults are her Table 6.1.
    """

    compartments: ClassVar[tuple[str, ...]] = ("susceptible", "infected")
    infected: ClassVar[tuple[str, ...]] = ("infected",)
    presets = {
        "figure-4.1a": _FIGURE_4_1 | {"beta_mw": 0.0003, "beta_wm": 0.0001},
        "figure-4.1b": _FIGURE_4_1 | {"beta_mw": 0.003, "beta_wm": 0.001},
    }

    regions: tuple[str, ...] = eqx.field(static=True, default=("urban", "rural"), kw_only=True)
    beta_mw: Array = parameter(
        0.0032,
        "Chance that a man infects a woman, β_MW",
        unit="per act",
        high=1,
        plausible=(1e-4, 0.01),
    )
    beta_wm: Array = parameter(
        0.001,
        "Chance that a woman infects a man, β_WM",
        unit="per act",
        high=1,
        plausible=(4e-4, 0.008),
    )
    contacts: Array = parameter(
        [[60, 36], [108, 84], [36, 60], [48, 72]],
        "A group's acts with partners of each region, c1 to c8",
        unit="per year",
        plausible=(36, 120),
        axes=("group", "region"),
    )
    birth_rate: Array = parameter(0.046, "Births, b", unit="per year", plausible=(0.03, 0.08))
    death_rate: Array = parameter(
        0.0134, "Deaths from other causes, d", unit="per year", plausible=(0.01, 0.05)
    )
    population: Array = parameter(
        [2_742_879, 2_732_463, 605_376, 603_168],
        "People at the start, N",
        unit="people",
        axes="group",
    )
    infected_share: Array = parameter(
        [0.408, 0.198, 0.472, 0.180], "Share infected at the start, p", high=1, axes="group"
    )

    def __post_init__(self) -> None:
        self.regions = tuple(self.regions)
        limits.at_most("regions", len(self.regions), limits.REGIONS)
        if len(set(self.regions)) != len(self.regions) or any("." in r for r in self.regions):
            raise InputError("regions must be different names, with no full stop in them.")
        super().__post_init__()

    def axes(self) -> Mapping[str, tuple[str, ...]]:
        return {"group": group_names(self.regions), "region": self.regions}

    def group_labels(self) -> Mapping[str, tuple[str, ...]]:
        return group_labels(self.regions)

    def requirements(self) -> Mapping[str, ArrayLike]:
        by_sex = self.population.reshape(-1, 2).sum(axis=0)
        return {"population must hold both women and men": by_sex > 0}

    def priors(self) -> Mapping[str, Distribution]:
        return uniform_over_plausible(self, "beta_mw", "beta_wm")

    def initial_state(self) -> State:
        infected = self.infected_share * self.population
        return {"susceptible": self.population - infected, "infected": infected}

    def force_of_infection(self, I: Array, N: Array) -> Array:
        """λ = β Σ_r c_r I_r / Σ_r N_r, where I and N are those of the other sex."""
        regions = len(self.regions)
        I = I.reshape(regions, 2)
        N = N.reshape(regions, 2)
        infectious = (I / N.sum(axis=0))[:, ::-1].T
        exposure = (self.contacts.reshape(regions, 2, regions) * infectious).sum(axis=-1)
        return (jnp.stack([self.beta_mw, self.beta_wm]) * exposure).ravel()

    def flows(self, t: Array, y: State) -> list[Flow]:
        S = y["susceptible"]
        I = y["infected"]
        N = sum(y.values(), jnp.zeros_like(S))
        return [
            Flow(None, "susceptible", self.birth_rate * N),
            Flow("susceptible", "infected", self.force_of_infection(I, N) * S, counts="infections"),
            *(Flow(name, None, self.death_rate * people) for name, people in y.items()),
        ]


class TwoSexART(TwoSexSI):
    """The thesis's full model: susceptible, infected, AIDS and treated, by sex and region.

    Abuelezam (2009), section 2.2. Only the untreated infected transmit. The defaults are her
    Table 6.1, with no new treatment.
    """

    compartments = ("susceptible", "infected", "aids", "treated")
    infected = ("infected", "aids", "treated")
    treated = ("treated",)
    programmes = (ART,)
    published_rules = PUBLISHED_RULES
    presets = {
        "figure-3.1": _FIGURE_3_1,
        "figure-4.2a": _FIGURE_3_1 | {"tau": 0.1},
        "figure-4.2b": _FIGURE_3_1 | {"tau": 0.1, "beta_mw": 0.009, "beta_wm": 0.003},
        "figure-6.1": {"tau": [0.1, 0, 0.1, 0]},
        "figure-6.2": {"tau": [0.3, 0, 0, 0]},
        "figure-6.3": {"tau": [0, 0, 0.3, 0]},
        "figure-6.4": {"tau": [0, 0.1, 0, 0.1]},
        "figure-6.5": {"tau": [0.1, 0.1, 0, 0], "beta_mw": 0.003},
        "figure-6.6": {"tau": [0, 0, 0.1, 0.1], "beta_mw": 0.003},
        "figure-6.7": {"tau": [0.1, 0, 0.1, 0], "beta_mw": 0.005},
        "figure-6.8": {"tau": [0, 0.1, 0, 0.1], "beta_mw": 0.005},
        "figure-a.1": _FIGURE_3_1 | {"population": [1000, 1000, 500, 500]},
        "figure-a.2": _FIGURE_3_1 | {"population": [500, 500, 1000, 1000]},
    }

    tau: Array = parameter(
        0.0, "Rate of starting treatment, τ", unit="per year", plausible=(0.12, 0.3), axes="group"
    )
    progression_rate: Array = parameter(
        0.04, "Progression to AIDS, α", unit="per year", plausible=(0.04, 0.12), axes="group"
    )
    hiv_death_rate: Array = parameter(0.01, "Extra deaths before AIDS, q", unit="per year")
    aids_death_rate: Array = parameter(0.03, "Extra deaths with AIDS, l", unit="per year")
    aids_share: Array = parameter(0.04, "Share with AIDS at the start, a", high=1, axes="group")
    treated_share: Array = parameter(
        [0.166, 0.1, 0.166, 0.1], "Share treated at the start, t", high=1, axes="group"
    )

    def requirements(self) -> Mapping[str, ArrayLike]:
        shares = self.infected_share + self.aids_share + self.treated_share
        wording = "infected_share, aids_share and treated_share must add up to at most 1"
        return {**super().requirements(), wording: shares <= 1 + 1e-12}

    def initial_state(self) -> State:
        S, I = super().initial_state().values()
        A = self.aids_share * self.population
        T = self.treated_share * self.population
        return {"susceptible": S - A - T, "infected": I, "aids": A, "treated": T}

    def flows(self, t: Array, y: State) -> list[Flow]:
        I = y["infected"]
        A = y["aids"]
        return [
            *super().flows(t, y),
            Flow("infected", "aids", self.progression_rate * I),
            Flow("infected", "treated", self.tau * I, counts="art_starts"),
            Flow("aids", "treated", self.tau * A, counts="art_starts"),
            Flow("infected", None, self.hiv_death_rate * I, counts="hiv_deaths"),
            Flow("aids", None, self.aids_death_rate * A, counts="hiv_deaths"),
        ]
