"""`cascade`, put together from its parts. docs/models/cascade.md sets out the equations."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from hivjax.core import Flow, Output, State
from hivjax.core.utils import Numbers
from hivjax.models.cascade import care, disease, population, priors, transmission
from hivjax.models.cascade import services as funded
from hivjax.models.cascade.groups import COARSE_AGES
from hivjax.models.cascade.parameters import Parameters
from hivjax.models.cascade.states import OFF_ART, ON_ART, STAGE, STAGED, UNINFECTED, total


def _pregnant(model: "Cascade", t: Array, y: State) -> Array:
    return total(population.pregnancies(model, y), (*model.uninfected, *model.infected))


def _pregnant_with_hiv(model: "Cascade", t: Array, y: State) -> Array:
    return funded.mothers_with_hiv(model, y)


def _protected(model: "Cascade", t: Array, y: State) -> Array:
    births = population.pregnancies(model, y)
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


class Cascade(Parameters):
    """A country's epidemic from 1980 by sex, age, CD4 count and care, with sex work and children.

    Women and men infect each other as in Abuelezam (2009), with Spectrum's natural history and
    EPP's curve of transmission (Eaton et al. 2019). The defaults are Uganda's demography and round
    numbers; calibrate before drawing conclusions.

    The equations are functions in the files beside this one. The methods here join them, and are
    the places at which a subclass can change them.

    Attributes:
        ages: Bands from 0, such as ("0-14", "15-24", "25-49", "50+").
        by_residence: Whether towns and countryside are told apart.
        further_key_populations: Any of "msm" and "pwid", beside sex workers and their clients.
    """

    compartments = (*UNINFECTED, "acute", *STAGED)
    infected = ("acute", *STAGED)
    treated = ON_ART
    outputs: ClassVar[tuple[Output, ...]] = (*OUTPUTS, *AS_SURVEYED)
    services = funded.SERVICES
    lapsed = "interrupted"
    reported_groups = funded.REPORTED_GROUPS
    counted_groups = funded.COUNTED_GROUPS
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
        """A share 1 − exp(−seed × activity) has HIV, with activity tripled in key populations."""
        groups = self.layout
        shares = population.given_key_shares(self, groups.cohort_shares)
        N = groups.from_bands(self.population) * shares
        N = N * self.in_areas(self.urban_share, 1 - self.urban_share)
        is_key = groups.having("subpopulation", *groups.keys)
        at_risk = transmission.activity(self) * (1 + 2 * is_key)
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
        stopping = care.stopping_rate(self)
        circumcisions = care.circumcisions(self, t, y)
        return [
            *infections,
            *disease.progression(self, y),
            *deaths,
            *self.starts(t, y),
            Flow("undiagnosed", "diagnosed", sum(self.diagnosis(t)) * y["undiagnosed"]),
            *(self.stopping(name, stopping * y[name]) for name in ON_ART),
            *care.suppression(self, t, y),
            Flow("susceptible", "circumcised", circumcisions, counts="circumcisions"),
            *population.births(self, t, y, U + H, infections[0].rate, self.antenatal_reach(t)),
            *population.demography(self, t, y, U, H, dying, self.ageing_with_hiv(U, H)),
            *population.turnover(self, y, U + H),
        ]

    def infections(self, t: Array, y: State, N: Array) -> list[Flow]:
        """A flow from each uninfected compartment, in the order of `uninfected`."""
        forces = self.forces_of_infection(t, y, N)
        return [
            Flow(name, "acute", forces[name] * y[name], counts="infections")
            for name in self.uninfected
        ]

    def forces_of_infection(self, t: Array, y: State, N: Array) -> State:
        """By uninfected compartment and then group, given the people `N` in each group."""
        return transmission.forces_of_infection(self, t, y, N, self.risk(t))

    def risk(self, t: Array) -> Array:
        return transmission.risk(self, t)

    def hiv_deaths(self, t: Array, y: State) -> list[Flow]:
        rates = disease.hazards(self, t)
        return [Flow(name, None, rates[name] * y[name], counts="hiv_deaths") for name in STAGED]

    def ageing_with_hiv(self, U: Array, H: Array) -> Array:
        return population.ageing_with_hiv(self, U, H)

    def antenatal_reach(self, t: Array) -> Array:
        return care.antenatal_reach(self, t)

    def diagnosis(self, t: Array) -> tuple[Array, Array]:
        return care.diagnosis(self, t, self.antenatal_reach(t))

    def start_rate(self, t: Array) -> Array:
        return care.start_rate(self, t)

    def return_rate(self, t: Array) -> Array:
        return care.return_rate(self, t)

    def entering(self, t: Array, y: State, admitted: Numbers | None = None) -> dict[str, Array]:
        uptake = care.Uptake(self.diagnosis(t), self.start_rate(t), self.return_rate(t))
        return care.entering(self, t, y, uptake, admitted)

    def stopping(self, source: str, leaving: Array) -> Flow:
        return Flow(source, "interrupted", leaving)

    def starts(self, t: Array, y: State, admitted: Array | None = None) -> list[Flow]:
        return care.starts(self, t, self.entering(t, y, admitted))

    def seeking(self, t: Array, y: State) -> Array:
        by_priority = [self.entering(t, y, only) for only in np.eye(care.PRIORITIES)]
        people = jnp.stack([each["diagnosed"] + each["interrupted"] for each in by_priority])
        return people.sum(axis=1)

    def eligible_for(self, t: Array, y: State) -> dict[str, Array]:
        return funded.eligible_for(self, y)

    def served(self, t: Array, y: State) -> dict[str, Array]:
        return funded.served(self, t, y, self.antenatal_reach(t))

    def diagnoses(self, t: Array, y: State) -> tuple[Array, Array]:
        return funded.diagnoses(self, y, jnp.add(*self.diagnosis(t)))

    def head_counts(self, y: State) -> dict[str, Array]:
        return funded.head_counts(self, y)

    def years_left(self) -> np.ndarray:
        return funded.years_left(self)

    def with_equations(self, version: int, axes: Mapping[str, Sequence[str]] | None = None) -> Self:
        if version != 1:
            return super().with_equations(version)
        from hivjax.models.cascade.version_1 import converted  # Which subclasses this one.

        return converted(self, axes or {})
