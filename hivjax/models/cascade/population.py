"""How people join, age through and leave `cascade`.

`p` holds the parameters. By group, `U` are the uninfected, `H` those with HIV, and `N` everybody.
"""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array

from hivjax.core import Flow, State
from hivjax.models.cascade import tables
from hivjax.models.cascade.parameters import Parameters
from hivjax.models.cascade.states import (
    GROUP,
    OFF_ART,
    ON_ART,
    STAGE,
    capped,
    mix,
    ramp,
    shifted,
)

# The UN's deaths include HIV's. Up to this year the model's own are taken out of them.
HELD_TO_DEMOGRAPHY_UNTIL = 2025
# Prevalence below this tells nothing of how it runs with age, and an empty band has no logarithm.
MIN_PREVALENCE = 1e-5
MAX_LOG_AGEING_RATIO = 0.7


def fertility(p: Parameters) -> dict[str, Array]:
    """Births a year to each person of each compartment, in its shape or broadcasting to it."""
    groups = p.layout
    rate = groups.from_bands(p.fertility_rate)
    return (
        dict.fromkeys(p.compartments, rate)
        | dict.fromkeys(OFF_ART, rate * groups.from_table(tables.FERTILITY_UNTREATED))
        | dict.fromkeys(ON_ART, rate * groups.from_table(tables.FERTILITY_ON_ART))
    )


def pregnancies(p: Parameters, y: State) -> State:
    """Births a year, in the shape of the mothers' compartments."""
    return {name: rate * y[name] for name, rate in fertility(p).items()}


def births(
    p: Parameters, t: Array, y: State, N: Array, infections: Array, reach: Array
) -> list[Flow]:
    """Children join their mothers' area. Infections by breastfeeding are counted at birth.

    Infected births are Σ risk × fertility × mothers, over those off ART, on it and newly infected.

    Args:
        infections: By group, those a year among the susceptible.
        reach: The share of pregnant women off ART who are given antiretrovirals.
    """
    groups = p.layout
    rate = fertility(p)
    off_art, on_art = _risks_to_a_child(t, p.breastfeeding_months, reach)
    if_newly_infected = (
        tables.PREGNANCY_YEARS * tables.IF_INFECTED_IN_PREGNANCY
        + p.breastfeeding_months / 12 * tables.IF_INFECTED_WHILE_BREASTFEEDING
    )
    of_untreated, of_treated = (
        risk * rate[names[0]] * sum(y[name] for name in names)
        for risk, names in ((off_art, OFF_ART), (on_art, ON_ART))
    )
    of_mothers = jnp.sum(of_untreated + of_treated, axis=STAGE)
    of_mothers += if_newly_infected * rate["acute"] * infections
    of_mothers = p.vertical_transmission_ratio * of_mothers

    def newborn(by_mother: Array) -> Array:
        areas = groups.areas
        by_area = (groups.newborn(x) * jnp.sum(groups.living_in(x) * by_mother) for x in areas)
        return reduce(jnp.add, by_area)

    # The UN's fertility is that of all women, so HIV changes who gives birth and not how many.
    infected = newborn(of_mothers)
    well = newborn(rate["susceptible"] * N - of_mothers)
    circumcised = groups.from_sex((0, p.circumcised_boys))
    stages = jnp.array([1 - p.fast_progressing_infants, 0, 0, p.fast_progressing_infants])
    return [
        Flow(None, "undiagnosed", stages[:, None] * infected, counts="infections"),
        Flow(None, "susceptible", (1 - circumcised) * well),
        Flow(None, "circumcised", circumcised * well),
    ]


def _risks_to_a_child(t: Array, months: Array, reach: Array) -> tuple[Array, Array]:
    """By the mother's (stage, 1), the chance of infection if she is off ART, and if she is on it.

    Each regimen's is its risk by birth + `months` × its risk a month of breastfeeding.
    """
    untreated = tables.UNTREATED_MOTHER
    lapsed = tables.MOTHERS_LEAVING_ART_A_MONTH * months**2 / 2 * untreated.a_month_breastfed
    without = untreated.over(months)
    kept = tables.MOTHERS_ON_ART_AT_DELIVERY
    on_art, begun = (
        kept * (art.over(months) + lapsed) + (1 - kept) * without
        for art in (tables.ART_BEFORE_PREGNANCY, tables.ART_IN_PREGNANCY)
    )
    nevirapine = tables.NEVIRAPINE_BY_BIRTH + months * untreated.a_month_breastfed
    reached = nevirapine + (begun - nevirapine) * ramp(t, *tables.NEVIRAPINE_REPLACED)
    return reach * reached[:, None] + (1 - reach) * without[:, None], on_art[:, None]


def demography(
    p: Parameters, t: Array, y: State, U: Array, H: Array, hiv_deaths: Array, ageing: Array
) -> list[Flow]:
    """Ageing, into and out of key populations too; other exits; and moves to town.

    The rates of the uninfected are set so that each group's exits and birthdays are the UN's.

    Args:
        hiv_deaths: By group, people a year.
        ageing: By group, the rate at which people with HIV leave it by age.
    """
    groups = p.layout
    held = 1 - ramp(t, HELD_TO_DEMOGRAPHY_UNTIL - 1, HELD_TO_DEMOGRAPHY_UNTIL)
    exits = groups.from_bands(p.exit_rate)
    counted_twice = held * hiv_deaths
    # Where the model's HIV deaths exceed the UN's exits, the uninfected make up the rest.
    spared = capped(counted_twice / (U + H), jnp.maximum(exits, 1e-3))
    uninfected_exits = exits - (counted_twice - spared * H) / U
    # The uninfected make up the UN's birthdays.
    birthdays = groups.from_bands(p.ageing_rate)
    uninfected_ageing = birthdays - capped((ageing - birthdays) * H / U, birthdays + 1e-9)
    paths = {places: given_key_shares(p, terms) for places, terms in groups.paths.items()}

    def moves(name: str, people: Array) -> list[Flow]:
        well = name in p.uninfected
        older = (uninfected_ageing if well else ageing) * people
        by_path = (shifted(share * older, GROUP, places) for places, share in paths.items())
        arrivals = reduce(jnp.add, by_path)
        flows = [
            Flow(name, None, (uninfected_exits if well else exits - spared) * people),
            Flow(name, name, older, arrivals=arrivals),
        ]
        if p.by_residence:
            movers = p.in_areas(0.0, p.urbanisation_rate) * people
            in_town = shifted(movers, GROUP, -len(groups) // 2)
            flows.append(Flow(name, name, movers, arrivals=in_town))
        return flows

    return [flow for name, people in y.items() for flow in moves(name, people)]


def ageing_with_hiv(p: Parameters, U: Array, H: Array) -> Array:
    """By group, the rate at which people with HIV leave their band by age.

    It is the UN's rate times prevalence at the band's oldest age, over the band's own. That
    ratio comes from a parabola through log prevalence in the neighbouring bands: a third-order
    upwind flux. A flat rate would pass a cohort on too early, and keep some of it too long.
    """
    groups = p.layout
    log_prevalence = jnp.log(jnp.abs(H) / (U + H) + MIN_PREVALENCE)
    log_ratio = capped(groups.edge_weights @ log_prevalence, MAX_LOG_AGEING_RATIO)
    return groups.from_bands(p.ageing_rate) * jnp.exp(log_ratio)


def turnover(p: Parameters, y: State, N: Array) -> list[Flow]:
    """Women leave sex work, and as many of the same ages and area take it up.

    At a rate r, W sex workers leave for each ordinary band in proportion to its people N, and
    each other woman of those ages joins at r W / Σ N.
    """
    groups = p.layout
    # All rows at once, and only the groups concerned: that makes gradients a third faster.
    rows = jnp.concatenate([people.reshape(-1, len(groups)) for people in y.values()])
    leaving = jnp.zeros(len(groups))
    arriving = jnp.zeros_like(rows)
    for area in groups.areas:
        workers = groups.place(area, "sex_workers")
        others = groups.living_in(area) * groups.beside("sex_workers")
        places = [workers, *np.flatnonzero(others)]
        near = slice(min(places), max(places) + 1)
        margins = near.start, len(groups) - near.stop
        is_worker = np.eye(len(groups))[workers, near]
        per_other = p.sex_work_turnover * others[near] / jnp.sum(others[near] * N[near])
        rates = is_worker[:, None] * per_other * N[near]
        rates += per_other[:, None] * N[workers] * is_worker
        leaving += jnp.pad(rates.sum(axis=1), margins)
        arriving += jnp.pad(rows[:, near] @ rates, [(0, 0), margins])
    ends = np.cumsum([people.size // len(groups) for people in y.values()])
    parts = jnp.split(arriving, ends[:-1])
    return [
        Flow(name, name, leaving * people, arrivals=part.reshape(people.shape))
        for (name, people), part in zip(y.items(), parts, strict=True)
    ]


def given_key_shares(p: Parameters, terms: np.ndarray) -> Array:
    """By group, terms[0] + Σ terms[1 + k] × the share that joins key population k."""
    return terms[0] + mix(terms[1:], p.key_population_share)
