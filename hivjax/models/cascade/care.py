"""Testing, treatment and circumcision in `cascade`. `p` holds the parameters.

Rates are per year, and are by (stage, group) or broadcast to that.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import sigmoid

from hivjax.core import Flow, State
from hivjax.core.services import saturating
from hivjax.core.utils import Numbers
from hivjax.models.cascade import tables
from hivjax.models.cascade.parameters import SERVICE_YEARS, Parameters
from hivjax.models.cascade.population import fertility
from hivjax.models.cascade.states import ADVANCED, ramp

ART_BEGINS = 1999
PRIORITIES = 3
COUNTED_AS = {"diagnosed": "art_starts", "interrupted": "art_returns"}


class Uptake(NamedTuple):
    """The rates at which people come to treatment.

    Attributes:
        diagnosis: Of the undiagnosed, as `diagnosis` gives it.
        start: Of the diagnosed.
        returning: Of those who have stopped.
    """

    diagnosis: tuple[Array, Array]
    start: Array
    returning: Array


def completeness(p: Parameters, t: Array, lead: Array | float = 0.0) -> Array:
    """How complete testing and treatment are, from 0 to 1.

    It is sigmoid(the log odds in 2013 + their growth since + `lead`), phased in from 1999.
    """
    first = SERVICE_YEARS[:-1]
    last = SERVICE_YEARS[1:]
    since_2013 = jnp.sum(p.scale_up * (ramp(t, first, last) - (last <= 2013)))
    return ramp(t, ART_BEGINS, first[0]) * sigmoid(p.services_in_2013 + since_2013 + lead)


def antenatal_reach(p: Parameters, t: Array) -> Array:
    """The share of pregnant women off ART who are tested and given antiretrovirals.

    It falls in proportion to the tests that are paid for, and more tests take it towards 1.
    """
    reach = completeness(p, t, p.antenatal_lead) * p.factor("antenatal")
    if p.factors is None:
        return reach
    return saturating(reach * p.factor("clinical_testing"), reach, 1.0)


def diagnosis(p: Parameters, t: Array, reach: Array) -> tuple[Array, Array]:
    """The rate of diagnosis by routine tests or through illness, and that in pregnancy.

    Args:
        reach: The share of pregnant women who are tested.
    """
    groups = p.layout
    clinical = p.factor("clinical_testing")
    by_age = (
        p.child_diagnosis * clinical * groups.aged(0, 14)
        + p.youth_diagnosis * groups.aged(15, 24)
        + groups.aged(25, 99)
    )
    routine = groups.from_sex(p.diagnosis_rate) * by_age
    routine = routine * p.in_areas(p.urban_diagnosis, 1.0)
    routine = routine * p.factor("testing") * p.factor("testing_uptake")
    routine = routine * completeness(p, t, groups.from_sex(p.testing_lead))
    tested = routine + clinical * completeness(p, t) * tables.TESTS_FOR_ILLNESS[:, None]
    return tested, reach * fertility(p)["undiagnosed"]


def start_rate(p: Parameters, t: Array) -> Array:
    """The share who may start × completeness × τ."""
    return _eligible(t) * (completeness(p, t) * _linkage(p))


def return_rate(p: Parameters, t: Array) -> Array:
    """Completeness × (a share of τ + the returns through illness).

    Many come back by way of a new test. So some of the first need routine tests, and all of the
    second need tests for illness.
    """
    retesting = 1 + tables.RETURNS_BY_RETESTING * (p.factor("testing") - 1)
    ratio = p.return_ratio * p.factor("return_to_care") * retesting
    ill = p.return_when_ill * p.factor("clinical_testing") * tables.TESTS_FOR_ILLNESS[:, None]
    return completeness(p, t) * (ratio * _linkage(p) + ill)


def entering(
    p: Parameters, t: Array, y: State, uptake: Uptake, admitted: Numbers | None
) -> dict[str, Array]:
    """People a year who start ART or return to it, by source and (stage, group).

    Args:
        admitted: By priority, the share that gets a place, or None if all do. First come those
            under CD4 200 and pregnant women, then others who return, and then the rest.
    """
    after_a_test, in_pregnancy = _prompt_start_rates(p, t, *uptake.diagnosis)
    antenatal = in_pregnancy * y["undiagnosed"]
    others = after_a_test * y["undiagnosed"] + uptake.start * y["diagnosed"]
    lapsed = uptake.returning * y["interrupted"]
    if admitted is None:
        return {"diagnosed": antenatal + others, "interrupted": lapsed}
    urgent, returning, rest = admitted
    pregnant = tables.PREGNANCY_YEARS * fertility(p)["diagnosed"]
    urgency = ADVANCED + (1 - ADVANCED) * pregnant
    return {
        "diagnosed": urgent * antenatal + (rest + urgency * (urgent - rest)) * others,
        "interrupted": (returning + urgency * (urgent - returning)) * lapsed,
    }


def starts(p: Parameters, t: Array, entering: dict[str, Array]) -> list[Flow]:
    """Those who are `entering` fail in the steady share, failure / (failure + resuppression)."""
    failure, resuppression = _suppression_rates(p, t)
    failing = failure / (failure + resuppression)
    flows = []
    for source, people in entering.items():
        counts = COUNTED_AS[source]
        flows.append(Flow(source, "suppressed", (1 - failing) * people, counts=counts))
        flows.append(Flow(source, "unsuppressed", failing * people, counts=counts))
    return flows


def stopping_rate(p: Parameters) -> Array:
    """By group, the rate at which patients stop ART."""
    groups = p.layout
    lapses = groups.from_sex(tables.INTERRUPTION_BY_SEX) * groups.from_table(tables.LAPSES_BY_AGE)
    return p.interruption_rate * p.factor("retention") * lapses


def suppression(p: Parameters, t: Array, y: State) -> list[Flow]:
    """Patients lose viral suppression, and regain it."""
    failure, resuppression = _suppression_rates(p, t)
    return [
        Flow("suppressed", "unsuppressed", failure * y["suppressed"]),
        Flow("unsuppressed", "suppressed", resuppression * y["unsuppressed"]),
    ]


def circumcisions(p: Parameters, t: Array, y: State) -> Array:
    """By group, the operations a year: a rate that is scaled up on a logistic curve."""
    pace = p.circumcision_rate * sigmoid(t - tables.CIRCUMCISION_MIDPOINT)
    return pace * p.factor("circumcision") * circumcision_by_age(p) * y["susceptible"]


def circumcision_by_age(p: Parameters) -> np.ndarray:
    """By group, the rate of circumcision relative to that of men aged 10-29."""
    groups = p.layout
    return groups.having("sex", "men") * groups.from_table(tables.CIRCUMCISION_BY_AGE)


def _eligible(t: Array) -> Array:
    """By (stage, 1), the share that may start ART."""
    widened = ramp(t, tables.ELIGIBLE_FROM, tables.ELIGIBLE_BY)
    return (tables.ELIGIBLE_BEFORE + (1 - tables.ELIGIBLE_BEFORE) * widened)[:, None]


def _linkage(p: Parameters) -> Array:
    """τ by group: the rate at which the diagnosed start ART where services are complete."""
    groups = p.layout
    by_age = p.child_linkage * groups.aged(0, 14) + groups.aged(15, 99)
    return by_age * groups.from_sex(p.tau)


def _prompt_start_rates(
    p: Parameters, t: Array, tested: Array, in_pregnancy: Array
) -> tuple[Array, Array]:
    """The part of each rate of diagnosis that leads straight to ART, at odds of prompt_start τ."""
    pregnant = jnp.maximum(_eligible(t), ramp(t, *tables.PREGNANT_ELIGIBLE))
    odds = p.prompt_start * _linkage(p)
    share = completeness(p, t) * odds / (1 + odds)
    return share * _eligible(t) * tested, share * pregnant * in_pregnancy


def _suppression_rates(p: Parameters, t: Array) -> tuple[Array, Array]:
    """By group, the rates of losing viral suppression and of regaining it."""
    groups = p.layout
    switched = ramp(t, tables.DOLUTEGRAVIR_FROM, tables.DOLUTEGRAVIR_BY)
    regimen = 1 + (p.dolutegravir_failure - 1) * switched
    failure = groups.from_sex(p.failure_rate) * groups.from_table(tables.LAPSES_BY_AGE)
    return regimen * failure, p.resuppression_rate * p.factor("viral_load")
