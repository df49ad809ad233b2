"""Who infects whom in `cascade`. `p` holds the parameters, and `N` the people in each group."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import sigmoid

from hivjax.core import State
from hivjax.core.utils import ratio
from hivjax.models.cascade import tables
from hivjax.models.cascade.groups import AREAS, SEXES
from hivjax.models.cascade.parameters import DRIFT_YEARS, Parameters
from hivjax.models.cascade.states import OFF_ART, STAGE, UNINFECTED, capped, mix, ramp


def forces_of_infection(p: Parameters, t: Array, y: State, N: Array, risk: Array) -> State:
    """By uninfected compartment and then group, the yearly rate of infection.

    It is β × risk × (unpaid + paid acts a year with an infectious partner), less what circumcision
    prevents, plus the force among peers. It levels off at `MAX_FORCE`.

    Args:
        risk: Per act, relative to β.
    """
    infectious = _infectious(p, y)
    condoms = 1 - tables.CONDOM_EFFICACY * tables.CONDOM_USE_IN_PAID_SEX
    paid = _paid_exposure(p, N, infectious)
    among_peers = _force_among_peers(p, t, N, infectious)
    beta = p.layout.from_sex((p.beta_mw, p.beta_wm))
    ordinary = risk * _age_trend(p, t) * _ordinary_exposure(p, N, infectious)
    ordinary = ordinary * p.factor("condoms")
    across_sexes = beta * (ordinary + capped(risk, tables.MAX_PAID_RISK) * condoms * paid)
    protected = (1 - p.circumcision_efficacy) * across_sexes
    return {
        name: capped(p.factor("prep") * (force + risk * among_peers), tables.MAX_FORCE)
        for name, force in zip(UNINFECTED, (across_sexes, protected), strict=True)
    }


def risk(p: Parameters, t: Array) -> Array:
    """Risk per act relative to β: a logistic fall in its logarithm, then a random walk.

    log risk = log(early_risk) × sigmoid(speed × (midpoint − t)) + the drift up to t.
    """
    early = jnp.log(p.early_risk) * sigmoid(p.decline_speed * (p.decline_midpoint - t))
    drift = jnp.sum(p.risk_drift * ramp(t, DRIFT_YEARS[:-1], DRIFT_YEARS[1:]))
    return jnp.exp(early + drift)


def activity(p: Parameters) -> Array:
    """By group, its acts relative to the mean of its sex over ages 15-49."""
    groups = p.layout
    mean = jnp.sum(p.age_risk * groups.mean_over_15_49, axis=1, keepdims=True)
    return mix(groups.from_adult_ages, p.age_risk / mean)


def _age_trend(p: Parameters, t: Array) -> Array:
    """By group, exp(shift × decades over a pivot age), which lets infections grow older."""
    shift = p.age_shift * (ramp(t, *p.age_shift_years) - 0.5)
    return jnp.exp(shift * p.layout.from_tables(p.decades_over_pivot))


def _infectious(p: Parameters, y: State) -> Array:
    """By group, the people with HIV, each weighted by their infectiousness."""
    acute_share = tables.ACUTE_YEARS / tables.MODELLED_ACUTE_YEARS
    acute = (1 + (p.acute_infectiousness - 1) * acute_share) * y["acute"]
    chronic = (
        tables.INFECTIOUSNESS[:, None] * sum(y[name] for name in OFF_ART)
        + p.unsuppressed_infectiousness * y["unsuppressed"]
        + p.suppressed_infectiousness * y["suppressed"]
    )
    return acute + chronic.sum(axis=STAGE)


def _ordinary_exposure(p: Parameters, N: Array, infectious: Array) -> Array:
    """By group, the unpaid acts a year with an infectious partner.

    A group that seeks c acts has c × Σ c I over the other sex / √(Σ c N of women × Σ c N of men).
    So partners are chosen in proportion to their activity, and the sexes' acts balance.
    """
    groups = p.layout
    in_town = p.in_areas(groups.from_sex(p.urban_contacts), 1.0)
    acts = groups.from_sex(p.contacts) * activity(p) * in_town
    sexes = np.array([groups.having("sex", sex) for sex in SEXES])

    def within(area: np.ndarray | float) -> Array:
        women, men = (jnp.sum(area * sex * acts * N) for sex in sexes)
        partners = [jnp.sum(area * sex * acts * infectious) for sex in sexes[::-1]]
        return area * groups.from_sex(partners) * lax.rsqrt(women * men + 1e-100)

    if not p.by_residence:
        return acts * within(1.0)
    apart = sum(within(groups.having("area", area)) for area in AREAS)
    return acts * (p.assortativity * apart + (1 - p.assortativity) * within(1.0))


def _paid_exposure(p: Parameters, N: Array, infectious: Array) -> Array:
    """By group, the paid acts a year with an infectious partner.

    A sex worker has c acts with clients, who share them in proportion to their activity a.
    So hers is c Σ a I / Σ a N over the clients, and a client's is c a I_workers / Σ a N.
    """
    groups = p.layout
    safer = p.factor("key_populations") * p.factor("condoms_in_paid_sex")
    acts = p.key_population_contacts[0] * safer * np.ones(len(groups))
    buying = groups.having("subpopulation", "clients") * activity(p)
    exposure = jnp.zeros(len(groups))
    for area in groups.areas:
        workers = groups.place(area, "sex_workers")
        clients = groups.living_in(area) * buying
        is_worker = np.eye(len(groups))[workers]
        of_workers = p.sex_worker_risk * is_worker * jnp.sum(clients * infectious)
        of_clients = clients * infectious[workers]
        exposure += (of_workers + of_clients) * ratio(acts[workers], jnp.sum(clients * N))
    return exposure


def _force_among_peers(p: Parameters, t: Array, N: Array, infectious: Array) -> Array:
    """By group, β c I / N among an area's men who have sex with men, or its people who inject."""
    groups = p.layout
    force = jnp.zeros(len(groups))
    for name, contacts in zip(groups.further, p.key_population_contacts[1:], strict=True):
        for area in groups.areas:
            peers = groups.having("subpopulation", name) * groups.living_in(area)
            exposure = contacts * ratio(jnp.sum(peers * infectious), jnp.sum(peers * N))
            force += peers * groups.key_populations[name].beta * exposure
    trend = jnp.exp(p.peer_risk_trend * ramp(t, *tables.PEER_TREND_YEARS))
    return trend * p.factor("key_populations") * force
