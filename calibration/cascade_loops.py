"""The equations of `cascade` written a second time, as loops over groups, in NumPy alone.

It takes the parameters, the fixed numbers and each group's labels from the model, and none of its
code. The tests solve it with SciPy. The benchmark compiles it, so it keeps to what Numba accepts.

The state is an array of (group, 23): two states of uninfected people, the acute, and then four CD4
stages for each state of care.
"""

from typing import Any

import numpy as np

from hivjax.core import Curve
from hivjax.data.parsing.ages import age_range
from hivjax.models.cascade import Cascade, tables
from hivjax.models.cascade.care import ART_BEGINS
from hivjax.models.cascade.parameters import DRIFT_YEARS, SERVICE_YEARS
from hivjax.models.cascade.population import (
    HELD_TO_DEMOGRAPHY_UNTIL,
    MAX_LOG_AGEING_RATIO,
    MIN_PREVALENCE,
)

SUSCEPTIBLE, CIRCUMCISED, ACUTE = range(3)
UNDIAGNOSED, DIAGNOSED, SUPPRESSED, UNSUPPRESSED, INTERRUPTED, STATES = range(3, 24, 4)
NO_KEY, SEX_WORKERS, CLIENTS = range(-1, 2)
FIVE_YEARS = np.arange(0, 70, 5)


def constants(model: Cascade) -> dict[str, np.ndarray]:
    """Every parameter and, in capitals, every table. Any by age or band gets an axis of groups."""
    labels = model.group_labels()
    axes = model.axes()
    first, last = np.transpose([age_range(ages) for ages in labels["age"]])
    covers = (first <= FIVE_YEARS[:, None]) & (FIVE_YEARS[:, None] <= last)
    mean = covers / covers.sum(axis=0)
    names = [name.removeprefix("urban_").removeprefix("rural_") for name in model.groups]
    found: dict[str, Any] = {}
    for name, value in model.values().items():
        found[name] = np.asarray(value.values if isinstance(value, Curve) else value)
        if model.parameters()[name].axes == ("band",):
            found[name] = found[name][..., [axes["band"].index(band) for band in names]]
    for name, table in vars(tables).items():
        if isinstance(table, tables.VerticalRisk):
            found[name] = [np.broadcast_to(risk, 4) for risk in table]
        elif isinstance(table, np.ndarray | float | int | tuple) and name != "CD4":
            found[name] = table @ mean if np.shape(table)[-1:] == FIVE_YEARS.shape else table

    keys = axes["key_population"]
    key = np.array([keys.index(k) if k in keys else NO_KEY for k in labels["subpopulation"]])
    sex = np.array([label == "men" for label in labels["sex"]], int)
    area = np.array([label == "rural" for label in labels.get("area", names)], int)
    alike = (sex[:, None] == sex) & (area[:, None] == area)
    share = np.append(model.key_population_share, 0)[key]
    same_people = alike & (key[:, None] == key)
    following = alike & (last[:, None] + 1 == first)
    continuing = following & same_people & (key != NO_KEY)
    # Those who leave a group stay in their key population while it lasts. The others join any key
    # population that begins there, or else the next age.
    following &= ~continuing.any(axis=0) & ~continuing.any(axis=1, keepdims=True)
    onward = following * np.where(key == NO_KEY, 1 - (following @ share)[:, None], share)
    onward += continuing
    beside = alike & (first <= first[:, None]) & (last[:, None] <= last)
    bands = [np.searchsorted([age_range(b)[1] for b in axes["adult_age"]], x) for x in FIVE_YEARS]
    risk = np.asarray(model.age_risk)[:, bands] * (FIVE_YEARS >= 15)
    activity = (risk / risk[:, 3:10].mean(axis=1, keepdims=True) @ mean)[sex, range(len(sex))]
    in_town = (area == 0) & model.by_residence
    found |= {
        "years": model.exit_rate.times,
        "TREND": np.transpose(list(tables.ART_MORTALITY_TREND.items())),
        "peer_beta": [tables.KEY_POPULATIONS[name].beta for name in keys],
        "first_age": first,
        "edge": _edge_weights(first, last, same_people),
        "in_reach": beside @ (key == SEX_WORKERS) * (key == NO_KEY),
        "LEFT_ON_ART": [tables.MORTALITY_ON_ART[k] for k in ("suppressed", "unsuppressed")],
        "FALL": [tables.CD4_FALL.get(name, 0) for name in model.compartments[3:]],
        "activity": activity,
        "cohort": np.where(key == NO_KEY, 1 - beside @ share, share),
        "onward": onward[onward != 0],
        "child": (FIVE_YEARS < 15) @ mean,
        "youth": ((FIVE_YEARS >= 15) & (FIVE_YEARS < 25)) @ mean,
    }
    whole = {"key": key, "sex": sex, "area": area, "in_town": in_town, "paths": np.argwhere(onward)}
    return {k: np.array(v, float) for k, v in found.items()} | {
        k: np.array(v, int) for k, v in whole.items()
    }


def _edge_weights(first: np.ndarray, last: np.ndarray, same_people: np.ndarray) -> np.ndarray:
    """By (group, group): a polynomial's value at a band's end, from its means over nearby bands."""
    end = np.where(np.isfinite(last), last + 1, np.maximum(first + 15, 70))
    weights = np.zeros(same_people.shape)
    for g in range(len(first)):
        older = (first == end[g]) & (end[g] != 15)
        near = np.flatnonzero(same_people[g] & (older | (end == first[g]) | (first == first[g])))
        powers = np.arange(1, len(near) + 1)[:, None]
        low = first[near] - end[g]
        high = end[near] - end[g]
        means = (high**powers - low**powers) / (powers * (high - low))
        weights[g, near] = np.linalg.inv(means)[:, 0]
    return weights


def ramp(t: float, first: float, last: float) -> float:
    return min(max((t - first) / (last - first), 0.0), 1.0)


def logistic(x: Any) -> Any:
    return 1 / (1 + np.exp(-x))


def soft_cap(x: float, most: float) -> float:
    return x * most / np.sqrt(x * x + most * most)


def between(t: float, years: np.ndarray) -> tuple[int, float]:
    """The row of a table that comes before a date, and how far it is from there to the next."""
    row = min(max(np.searchsorted(years, t) - 1, 0), len(years) - 2)
    return row, ramp(t, years[row], years[row + 1])


def first_state(p: Any) -> np.ndarray:
    y = np.zeros((len(p.sex), STATES))
    for g in range(len(y)):
        people = p.population[g] * p.cohort[g]
        people *= p.urban_share if p.in_town[g] else 1 - p.urban_share * p.area[g]
        exposure = p.seed_prevalence * p.activity[g] * (1 if p.key[g] == NO_KEY else 3)
        well = people * np.exp(-exposure)
        y[g, CIRCUMCISED] = p.sex[g] * p.circumcised_boys * well
        y[g, SUSCEPTIBLE] = well - y[g, CIRCUMCISED]
        y[g, ACUTE] = 0.2 * (people - well)
        y[g, UNDIAGNOSED:DIAGNOSED] = 0.8 * (people - well) * np.array([0.75, 0.18, 0.055, 0.015])
    return y


def forces(t: float, y: np.ndarray, p: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each group's size, and its force of infection from the other sex and from its peers."""
    people, acts, across, peers = np.zeros((4, len(y)))
    sought, offered, trade = np.zeros((3, 2, 2))
    clients = np.zeros(2)
    peers_in_all, risky_peers = np.zeros((2, len(p.peer_beta), 2))
    acute = 1 + (p.acute_infectiousness - 1) * p.ACUTE_YEARS / p.MODELLED_ACUTE_YEARS
    for g in range(len(y)):
        sex = p.sex[g]
        area = p.area[g]
        alive = y[g, SUSCEPTIBLE] + y[g, CIRCUMCISED] + y[g, ACUTE]
        infectious = acute * y[g, ACUTE]
        for k in range(4):
            off_art = y[g, UNDIAGNOSED + k] + y[g, DIAGNOSED + k] + y[g, INTERRUPTED + k]
            alive += off_art + y[g, SUPPRESSED + k] + y[g, UNSUPPRESSED + k]
            on_art = p.suppressed_infectiousness * y[g, SUPPRESSED + k]
            on_art += p.unsuppressed_infectiousness * y[g, UNSUPPRESSED + k]
            infectious += p.INFECTIOUSNESS[k] * off_art + on_art
        people[g] = alive
        acts[g] = p.contacts[sex] * p.activity[g] * (p.urban_contacts[sex] if p.in_town[g] else 1)
        sought[sex, area] += acts[g] * alive
        offered[sex, area] += acts[g] * infectious
        if p.key[g] == SEX_WORKERS:
            trade[0, area] = infectious
        elif p.key[g] == CLIENTS:
            trade[1, area] += p.activity[g] * infectious
            clients[area] += p.activity[g] * alive
        elif p.key[g] != NO_KEY:
            peers_in_all[p.key[g], area] += alive
            risky_peers[p.key[g], area] += infectious
    log_risk = np.log(p.early_risk) * logistic(p.decline_speed * (p.decline_midpoint - t))
    for i in range(len(p.risk_drift)):
        log_risk += p.risk_drift[i] * ramp(t, DRIFT_YEARS[i], DRIFT_YEARS[i + 1])
    risk = np.exp(log_risk)
    unprotected = 1 - p.CONDOM_EFFICACY * p.CONDOM_USE_IN_PAID_SEX
    older = p.age_shift * (ramp(t, p.AGE_SHIFT_YEARS[0], p.AGE_SHIFT_YEARS[1]) - 0.5)
    all_acts = np.sqrt((sought[0, 0] + sought[0, 1]) * (sought[1, 0] + sought[1, 1]))
    for g in range(len(y)):
        other = 1 - p.sex[g]
        area = p.area[g]
        key = p.key[g]
        near = offered[other, area] / np.sqrt(sought[0, area] * sought[1, area])
        far = (offered[other, 0] + offered[other, 1]) / all_acts
        exposed = acts[g] * (p.assortativity * near + (1 - p.assortativity) * far)
        exposed *= np.exp(older * p.DECADES_OVER_PIVOT[p.sex[g], g])
        if key > CLIENTS:
            shared = p.key_population_contacts[key - 1] * p.peer_beta[key]
            since = ramp(t, p.PEER_TREND_YEARS[0], p.PEER_TREND_YEARS[1])
            shared *= np.exp(p.peer_risk_trend * since)
            peers[g] = risk * shared * risky_peers[key, area] / peers_in_all[key, area]
        elif key > NO_KEY:
            paid = p.key_population_contacts[0] * trade[other, area] / clients[area]
            paid *= p.activity[g] if key == CLIENTS else p.sex_worker_risk
            exposed += unprotected * paid * soft_cap(risk, p.MAX_PAID_RISK) / risk
        across[g] = risk * exposed * (p.beta_mw if other else p.beta_wm)
    return people, across, peers


def turn_over(y: np.ndarray, people: np.ndarray, p: Any, dy: np.ndarray) -> None:
    """Swap sex workers with other women of their ages, one for one."""
    for w in np.flatnonzero(p.key == SEX_WORKERS):
        others = np.flatnonzero(p.in_reach * (p.area == p.area[w]))
        for g in others:
            swaps = p.sex_work_turnover * people[w] * people[g] / people[others].sum()
            for state in range(STATES):
                net = swaps * (y[w, state] / people[w] - y[g, state] / people[g])
                dy[g, state] += net
                dy[w, state] -= net


def slope(t: float, y: np.ndarray, p: Any, dy: np.ndarray) -> tuple[float, float]:
    """Fill `dy` with the yearly change in the state, and give new infections and HIV deaths."""
    people, across, peers = forces(t, y, p)
    log_odds = p.services_in_2013 + 0.0
    for i in range(len(p.scale_up)):
        first = SERVICE_YEARS[i]
        last = SERVICE_YEARS[i + 1]
        log_odds += p.scale_up[i] * (ramp(t, first, last) - ramp(2013, first, last))
    begun = ramp(t, ART_BEGINS, SERVICE_YEARS[0])
    services = begun * logistic(log_odds)
    reach = begun * logistic(log_odds + p.antenatal_lead)
    routine = begun * logistic(log_odds + p.testing_lead)
    option_b = ramp(t, p.PREGNANT_ELIGIBLE[0], p.PREGNANT_ELIGIBLE[1])
    row, along = between(t, p.TREND[0])
    drift = 1.0
    for i in range(len(p.mortality_drift)):
        drift *= np.exp(p.mortality_drift[i] * ramp(t, DRIFT_YEARS[i], DRIFT_YEARS[i + 1]))
    era = p.TREND[1, row] * (1 - along) + p.TREND[1, row + 1] * along
    worse = era * p.art_mortality_ratio * p.regional_early_mortality
    left = worse * p.LEFT_ON_ART / (1 + (worse - 1) * p.LEFT_ON_ART)
    regimen = 1 + (p.dolutegravir_failure - 1) * ramp(t, p.DOLUTEGRAVIR_FROM, p.DOLUTEGRAVIR_BY)
    circumcising = p.circumcision_rate * logistic(t - p.CIRCUMCISION_MIDPOINT)
    held = 1 - ramp(t, HELD_TO_DEMOGRAPHY_UNTIL - 1, HELD_TO_DEMOGRAPHY_UNTIL)
    months = p.breastfeeding_months
    new_mothers = p.PREGNANCY_YEARS * p.IF_INFECTED_IN_PREGNANCY
    new_mothers += months / 12 * p.IF_INFECTED_WHILE_BREASTFEEDING
    eligible, off_art_risk, on_art_risk = np.zeros((3, 4))
    for k in range(4):
        barred = (1 - p.ELIGIBLE_BEFORE[k]) * (1 - ramp(t, p.ELIGIBLE_FROM[k], p.ELIGIBLE_BY[k]))
        eligible[k] = 1 - barred
        untreated = p.UNTREATED_MOTHER[0, k] + months * p.UNTREATED_MOTHER[1, k]
        lapsed = p.MOTHERS_LEAVING_ART_A_MONTH * months / 2 * months * p.UNTREATED_MOTHER[1, k]
        kept = p.MOTHERS_ON_ART_AT_DELIVERY
        lost = kept * lapsed + (1 - kept) * untreated
        begun = kept * (p.ART_IN_PREGNANCY[0, k] + months * p.ART_IN_PREGNANCY[1, k]) + lost
        one_dose = p.NEVIRAPINE_BY_BIRTH + months * p.UNTREATED_MOTHER[1, k]
        modern = ramp(t, p.NEVIRAPINE_REPLACED[0], p.NEVIRAPINE_REPLACED[1])
        reached = modern * begun + (1 - modern) * one_dose
        off_art_risk[k] = reach * reached + (1 - reach) * untreated
        before = p.ART_BEFORE_PREGNANCY[0, k] + months * p.ART_BEFORE_PREGNANCY[1, k]
        on_art_risk[k] = kept * before + lost

    row, along = between(t, p.years)
    babies, infected_babies = np.zeros((2, 2))
    infections = 0.0
    deaths = 0.0
    well_ageing, ill_ageing, log_prevalence = np.zeros((3, len(y)))
    for g in range(len(y)):
        prevalence = 1 - (y[g, SUSCEPTIBLE] + y[g, CIRCUMCISED]) / people[g]
        log_prevalence[g] = np.log(abs(prevalence) + MIN_PREVALENCE)
    for g in range(len(y)):
        sex = p.sex[g]
        births = p.fertility_rate[row, g] * (1 - along) + p.fertility_rate[row + 1, g] * along
        cases = soft_cap(across[g] + peers[g], p.MAX_FORCE) * y[g, SUSCEPTIBLE]
        lessened = (1 - p.circumcision_efficacy) * across[g] + peers[g]
        more = soft_cap(lessened, p.MAX_FORCE) * y[g, CIRCUMCISED]
        cut = sex * circumcising * p.CIRCUMCISION_BY_AGE[g] * y[g, SUSCEPTIBLE]
        chronic = y[g, ACUTE] / p.MODELLED_ACUTE_YEARS
        dy[g, SUSCEPTIBLE] = -cases - cut
        dy[g, CIRCUMCISED] = cut - more
        dy[g, ACUTE] = cases + more - chronic
        by_age = 1 + p.child[g] * (p.child_diagnosis - 1) + p.youth[g] * (p.youth_diagnosis - 1)
        testing = p.diagnosis_rate[sex] * by_age * (p.urban_diagnosis if p.in_town[g] else 1)
        failure = regimen * p.failure_rate[sex] * p.LAPSES_BY_AGE[g]
        failing = failure / (failure + p.resuppression_rate)
        stopping = p.interruption_rate * p.INTERRUPTION_BY_SEX[sex] * p.LAPSES_BY_AGE[g]
        floor = p.art_mortality_ratio * p.regional_later_mortality * p.RECOVERED_MORTALITY[sex, g]
        floor /= 1 + p.LEFT_ON_ART[0]
        tau = p.tau[sex] * (1 + p.child[g] * (p.CHILD_LINKAGE - 1))
        dead = 0.0
        passed_on = new_mothers * cases
        for k in range(4):
            u = y[g, UNDIAGNOSED + k]
            d = y[g, DIAGNOSED + k]
            i = y[g, INTERRUPTED + k]
            s = y[g, SUPPRESSED + k]
            f = y[g, UNSUPPRESSED + k]
            fertility = p.FERTILITY_UNTREATED[k, g]
            tested = u * (routine[sex] * testing + services * p.TESTS_FOR_ILLNESS[k])
            pregnant = u * reach * births * fertility
            found = tested + pregnant
            allowed = eligible[k] * tested + max(eligible[k], option_b) * pregnant
            at_once = services * allowed * (1 - 1 / (1 + p.prompt_start * tau))
            starts = services * tau * eligible[k] * d
            ill = p.return_when_ill * p.TESTS_FOR_ILLNESS[k]
            returns = services * (tau * p.return_ratio + ill) * i
            treated = at_once + starts + returns
            of_stage = p.UNTREATED_MORTALITY[k, g]
            dying = drift * (2 * floor + of_stage)
            i_dying = (dying + drift * p.INTERRUPTION_MORTALITY) * i
            s_dying = drift * (floor + left[0] * (floor + of_stage)) * s
            f_dying = drift * (floor + left[1] * (floor + of_stage)) * f
            rebound = failure * s - p.resuppression_rate * f
            dy[g, UNDIAGNOSED + k] = chronic * p.CD4_AT_INFECTION[k, g] - found - dying * u
            dy[g, DIAGNOSED + k] = found - at_once - starts - dying * d
            dy[g, SUPPRESSED + k] = (1 - failing) * treated - rebound - s_dying - stopping * s
            dy[g, UNSUPPRESSED + k] = failing * treated + rebound - f_dying - stopping * f
            dy[g, INTERRUPTED + k] = stopping * (s + f) - returns - i_dying
            dead += dying * (u + d) + i_dying + s_dying + f_dying
            passed_on += fertility * (u + d + i) * off_art_risk[k]
            passed_on += p.FERTILITY_ON_ART[g] * (s + f) * on_art_risk[k]
        for k in range(3):
            for care in range(len(p.FALL)):
                state = UNDIAGNOSED + 4 * care + k
                falling = p.FALL[care] * p.progression_ratio * p.PROGRESSION[k, g] * y[g, state]
                if state == SUPPRESSED + k:
                    falling -= p.RECOVERY[k + 1] * y[g, state + 1]
                dy[g, state] -= falling
                dy[g, state + 1] += falling
        passed_on *= p.vertical_transmission_ratio
        babies[p.area[g]] += births * people[g]
        infected_babies[p.area[g]] += births * passed_on
        infections += cases + more + births * passed_on
        deaths += dead

        leaving = p.exit_rate[row, g] * (1 - along) + p.exit_rate[row + 1, g] * along
        birthdays = p.ageing_rate[row, g] * (1 - along) + p.ageing_rate[row + 1, g] * along
        well = y[g, SUSCEPTIBLE] + y[g, CIRCUMCISED]
        ill = people[g] - well
        ill_leaving = leaving - soft_cap(held * dead / people[g], max(leaving, 1e-3))
        well_leaving = (leaving * people[g] - held * dead - ill_leaving * ill) / well
        rise = np.sum(p.edge[g] * log_prevalence) - log_prevalence[g]
        ill_ageing[g] = birthdays * np.exp(soft_cap(rise, MAX_LOG_AGEING_RATIO))
        surplus = (ill_ageing[g] - birthdays) * ill / well
        well_ageing[g] = birthdays - soft_cap(surplus, birthdays + 1e-9)
        for state in range(ACUTE):
            dy[g, state] -= (well_leaving + well_ageing[g]) * y[g, state]
        for state in range(ACUTE, STATES):
            dy[g, state] -= (ill_leaving + ill_ageing[g]) * y[g, state]

    for path in range(len(p.paths)):
        g = p.paths[path, 0]
        onward = p.paths[path, 1]
        for state in range(STATES):
            ageing = well_ageing[g] if state < ACUTE else ill_ageing[g]
            dy[onward, state] += p.onward[path] * ageing * y[g, state]
    turn_over(y, people, p, dy)
    to_town = p.urbanisation_rate[row] * (1 - along) + p.urbanisation_rate[row + 1] * along
    for g in range(len(y)):
        if p.first_age[g] == 0:
            infected = infected_babies[p.area[g]] / 2
            born = babies[p.area[g]] / 2
            dy[g, SUSCEPTIBLE] += (born - infected) * (1 - p.sex[g] * p.circumcised_boys)
            dy[g, CIRCUMCISED] += (born - infected) * p.sex[g] * p.circumcised_boys
            dy[g, UNDIAGNOSED] += infected * (1 - p.fast_progressing_infants)
            dy[g, UNDIAGNOSED + 3] += infected * p.fast_progressing_infants
        if p.area[g]:
            for state in range(STATES):
                dy[g, state] -= to_town * y[g, state]
                dy[g - len(y) // 2, state] += to_town * y[g, state]
    return infections, deaths
