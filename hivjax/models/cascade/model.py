"""`cascade`, put together from its parts. docs/models/cascade.md sets out the equations."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from hivjax.core import Flow, Output, State
from hivjax.models.cascade import priors
from hivjax.models.cascade.groups import COARSE_AGES
from hivjax.models.cascade.population import Population
from hivjax.models.cascade.services import Services
from hivjax.models.cascade.states import (
    OFF_ART,
    ON_ART,
    STAGE,
    STAGED,
    UNINFECTED,
    total,
)
from hivjax.models.cascade.transmission import Transmission


def _pregnant(model: "Cascade", t: Array, y: State) -> Array:
    return total(model.pregnancies(y), (*model.uninfected, *model.infected))


def _pregnant_with_hiv(model: "Cascade", t: Array, y: State) -> Array:
    return total(model.pregnancies(y), model.infected)


def _protected(model: "Cascade", t: Array, y: State) -> Array:
    births = model.pregnancies(y)
    return total(births, ON_ART) + model.antenatal_reach(t) * total(births, OFF_ART)


def _reported_aware(model: "Cascade", t: Array, y: State) -> Array:
    """Surveys find antiretrovirals in the blood, but must ask those who have stopped them."""
    return total(y, ("diagnosed", *ON_ART)) + model.disclosure * total(y, ("interrupted",))


AS_SURVEYED = (
    Output("report_status", "People who would tell a survey that they have HIV", _reported_aware),
    Output("reported_aware", "Say that they know their status", "report_status", per="plhiv"),
    Output("art_among_reported_aware", "On ART, of those who say so", ON_ART, per="report_status"),
)
OUTPUTS: tuple[Output, ...] = (
    Output("aware", "Know their status", ("diagnosed", *ON_ART, "interrupted"), per="plhiv"),
    Output("viral_suppression", "Virally suppressed", "suppressed", per="plhiv"),
    Output("know_status", "People who know they have HIV", ("diagnosed", *ON_ART, "interrupted")),
    Output("art_among_aware", "On ART, of those who know", ON_ART, per="know_status"),
    Output("suppression_on_art", "Suppressed, of those on ART", "suppressed", per="on_art"),
    Output("circumcision_coverage", "Circumcised", "circumcised", per="uninfected"),
    Output("circumcisions", "Medical circumcisions", "circumcisions", unit="people a year"),
    Output("pregnant", "Births", _pregnant, unit="people a year"),
    Output(
        "pregnant_with_hiv", "Births to women with HIV", _pregnant_with_hiv, unit="people a year"
    ),
    Output("pregnant_prevalence", "Prevalence in pregnancy", "pregnant_with_hiv", per="pregnant"),
    Output("pmtct_coverage", "Pregnant women on ARVs", _protected, per="pregnant_with_hiv"),
)


class Cascade(Transmission, Population, Services):
    """A country's epidemic from 1980 by sex, age, CD4 count and care, with sex work and children.

    Women and men infect each other as in Abuelezam (2009), with Spectrum's natural history and
    EPP's curve of transmission (Eaton et al. 2019). The defaults are Uganda's demography and round
    numbers; calibrate before drawing conclusions.

    Attributes:
        ages: Bands from 0, such as ("0-14", "15-24", "25-49", "50+").
        by_residence: Whether towns and countryside are told apart.
        further_key_populations: Any of "msm" and "pwid", beside sex workers and their clients.
    """

    compartments = (*UNINFECTED, "acute", *STAGED)
    infected = ("acute", *STAGED)
    treated = ON_ART
    outputs: ClassVar[tuple[Output, ...]] = (*OUTPUTS, *AS_SURVEYED)
    equations_version = 2
    presets = {"coarse": {"ages": COARSE_AGES}, "urban-rural": {"by_residence": True}}
    assumptions = priors.ASSUMPTIONS
    population_label = "people of all ages"
    needs_demography = True
    fit_horizon = 2026
    why_no_equilibrium = (
        "its demography, behaviour and services all change with the calendar, so that no state is "
        "ever steady. Read `incidence` or `new_infections` from a simulation instead"
    )

    def compartment_axes(self, compartment: str) -> tuple[str, ...]:
        return ("cd4", "group") if compartment in STAGED else ("group",)

    def priors(self) -> Mapping[str, Distribution]:
        return priors.priors(self.layout)

    def initial_state(self) -> State:
        groups = self.layout
        N = groups.from_bands(self.population) * self.given_key_shares(groups.cohort_shares)
        N = N * self.in_areas(self.urban_share, 1 - self.urban_share)
        at_risk = self.activity() * (1 + 2 * groups.having("subpopulation", *groups.keys))
        infected = -N * jnp.expm1(-self.seed_prevalence * at_risk)
        circumcised = groups.from_sex((0, self.circumcised_boys))
        chronic = 0.8 * infected * np.array([[0.75], [0.18], [0.055], [0.015]])
        return dict.fromkeys(STAGED, 0 * chronic) | {
            "susceptible": (1 - circumcised) * (N - infected),
            "circumcised": circumcised * (N - infected),
            "acute": 0.2 * infected,
            "undiagnosed": chronic,
        }

    def flows(self, t: Array, y: State) -> list[Flow]:
        U = total(y, self.uninfected)
        H = total(y, self.infected)
        infections = self.infections(t, y, U + H)
        deaths = self.hiv_deaths(t, y)
        dying = jnp.sum(sum(flow.rate for flow in deaths), axis=STAGE)
        return [
            *infections,
            *self.progression(y),
            *deaths,
            *self.starts(t, y),
            *self.care(t, y),
            *self.births(t, y, U + H, infections[0].rate),
            *self.demography(t, y, U, H, dying),
            *self.turnover(y, U + H),
        ]

    def with_equations(self, version: int, axes: Mapping[str, Sequence[str]] | None = None) -> Self:
        if version != 1:
            return super().with_equations(version)
        from hivjax.models.cascade.version_1 import converted  # Which subclasses this one.

        return converted(self, axes or {})
