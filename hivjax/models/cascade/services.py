"""What money buys in `cascade`, and what its health is worth. docs/funding.md has the sources."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from hivjax.core import State
from hivjax.core.services import Service
from hivjax.models.cascade import tables
from hivjax.models.cascade.care import circumcision_by_age, circumcisions
from hivjax.models.cascade.parameters import Parameters
from hivjax.models.cascade.population import pregnancies
from hivjax.models.cascade.states import ADVANCED, OFF_ART, ON_ART, STAGE, total

SERVICES = {
    "art": Service("treats", "person-years on ART", measured=True),
    "antenatal": Service("supplies", "mothers served", measured=True),
    "testing": Service("supplies", "tests", counts_as="tests"),
    "retention": Service("lowers", "patients supported"),
    "return_to_care": Service("raises", "people traced"),
    "viral_load": Service("raises", "viral-load tests"),
    "condoms": Service("lowers", "person-years of condom use"),
    "condoms_in_paid_sex": Service("lowers", "person-years of condom use"),
    "circumcision": Service("supplies", "circumcisions", measured=True),
    "prep": Service("lowers", "person-years on PrEP", counts_as="prep_users"),
    "key_populations": Service("lowers", "people reached"),
    "clinical_testing": Service("supplies", "tests", counts_as="tests"),
    "testing_uptake": Service("raises", "people reached"),
    "advanced_disease": Service("lowers", "person-years of care"),
    "art_delivery": Service("saves", "patients enrolled"),
    "none": Service("nothing", ""),
}
COUNTED_GROUPS = {
    "girls 0-14": "women.0-14",
    "boys 0-14": "men.0-14",
    **{f"{sex} {ages}": f"{sex}.{ages}" for sex in ("women", "men") for ages in ("15-24", "25+")},
}
REPORTED_GROUPS = {
    "women": "women.15+",
    "men": "men.15+",
    "children": "0-14",
    "young_women": "women.15-24",
    **{name: name for name in ("sex_workers", "msm", "pwid")},
    **{f"{a}_{sex}": f"{a}.{sex}.15+" for a in ("urban", "rural") for sex in ("women", "men")},
}


def eligible_for(p: Parameters, y: State) -> dict[str, Array]:
    """By service and then group, the people who could use it in a year."""
    groups = p.layout
    uninfected = total(y, p.uninfected)
    patients = total(y, ON_ART)
    plhiv = total(y, p.infected)
    adults = groups.aged(15, 99)
    everybody = uninfected + plhiv
    at_risk = ("sex_workers", *groups.further)
    unaware = uninfected + total(y, ("acute", "undiagnosed"))
    return {
        "art": plhiv,
        "antenatal": mothers_with_hiv(p, y),
        "testing": unaware,
        "retention": patients,
        "return_to_care": total(y, ("interrupted",)),
        "viral_load": patients,
        "condoms": adults * everybody,
        "condoms_in_paid_sex": groups.having("subpopulation", "sex_workers") * everybody,
        "circumcision": circumcision_by_age(p) * y["susceptible"],
        "prep": adults * uninfected,
        "key_populations": groups.having("subpopulation", *at_risk) * everybody,
        "clinical_testing": unaware,
        "testing_uptake": unaware,
        "advanced_disease": jnp.sum(ADVANCED * sum(y[name] for name in ON_ART), axis=STAGE),
        "art_delivery": patients,
        "none": everybody,
    }


def served(p: Parameters, t: Array, y: State, reach: Array) -> dict[str, Array]:
    """By measured service and then group, those who use it. `reach` is that of antenatal care."""
    return {
        "art": total(y, ON_ART),
        "antenatal": reach * mothers_with_hiv(p, y),
        "circumcision": circumcisions(p, t, y),
    }


def mothers_with_hiv(p: Parameters, y: State) -> Array:
    """By group, the births a year to women with HIV."""
    return total(pregnancies(p, y), p.infected)


def diagnoses(p: Parameters, y: State, rate: Array) -> tuple[Array, Array]:
    """By group, the adults a year who are diagnosed at this rate, and those of them found late."""
    adults = p.layout.aged(15, 99) * rate * y["undiagnosed"]
    return adults.sum(axis=STAGE), jnp.sum(ADVANCED * adults, axis=STAGE)


def head_counts(p: Parameters, y: State) -> dict[str, Array]:
    """Each count by group. `disability` is Σ people × the disability weight of their state."""
    untreated = tables.DISABILITY_UNTREATED[:, None] * sum(y[name] for name in OFF_ART)
    return {
        "uninfected": total(y, p.uninfected),
        "plhiv": total(y, p.infected),
        "know_status": total(y, ("diagnosed", *ON_ART, "interrupted")),
        "suppressed": total(y, ("suppressed",)),
        "disability": jnp.sum(untreated, axis=STAGE)
        + tables.DISABILITY_UNTREATED[0] * y["acute"]
        + tables.DISABILITY_ON_ART * total(y, ON_ART),
    }


def years_left(p: Parameters) -> np.ndarray:
    """By group, the lifespan less its mean age."""
    return tables.LIFESPAN - p.layout.from_table(np.arange(2.5, 70, 5))
