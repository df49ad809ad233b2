"""What money buys in `cascade`, and what its health is worth. docs/funding.md has the sources."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from hivjax.core import State
from hivjax.core.services import Service
from hivjax.models.cascade import tables
from hivjax.models.cascade.care import ADVANCED, Care
from hivjax.models.cascade.states import OFF_ART, ON_ART, STAGE, total


class Services(Care):
    """Who can use each service, and the health of each group."""

    services = {
        "art": Service("treats", "person-years on ART", measured=True),
        "antenatal": Service("supplies", "mothers served", measured=True),
        "testing": Service("supplies", "tests"),
        "retention": Service("lowers", "patients supported"),
        "return_to_care": Service("raises", "people traced"),
        "viral_load": Service("raises", "viral-load tests"),
        "condoms": Service("lowers", "person-years of condom use"),
        "condoms_in_paid_sex": Service("lowers", "person-years of condom use"),
        "circumcision": Service("supplies", "circumcisions", measured=True),
        "prep": Service("lowers", "person-years on PrEP"),
        "key_populations": Service("lowers", "people reached"),
    }
    lapsed = "interrupted"
    reported_groups = {
        "women": "women.15+",
        "men": "men.15+",
        "children": "0-14",
        "young_women": "women.15-24",
        **{name: name for name in ("sex_workers", "msm", "pwid")},
        **{f"{a}_{sex}": f"{a}.{sex}.15+" for a in ("urban", "rural") for sex in ("women", "men")},
    }

    def eligible_for(self, t: Array, y: State) -> dict[str, Array]:
        groups = self.layout
        uninfected = total(y, self.uninfected)
        patients = total(y, ON_ART)
        plhiv = total(y, self.infected)
        adults = groups.aged(15, 99)
        everybody = uninfected + plhiv
        at_risk = ("sex_workers", *groups.further)
        return {
            "art": plhiv,
            "antenatal": self._mothers_with_hiv(y),
            "testing": uninfected + total(y, ("acute", "undiagnosed")),
            "retention": patients,
            "return_to_care": total(y, ("interrupted",)),
            "viral_load": patients,
            "condoms": adults * everybody,
            "condoms_in_paid_sex": groups.having("subpopulation", "sex_workers") * everybody,
            "circumcision": self.circumcision_by_age() * y["susceptible"],
            "prep": adults * uninfected,
            "key_populations": groups.having("subpopulation", *at_risk) * everybody,
        }

    def served(self, t: Array, y: State) -> dict[str, Array]:
        return {
            "art": total(y, ON_ART),
            "antenatal": self.antenatal_reach(t) * self._mothers_with_hiv(y),
            "circumcision": self.circumcisions(t, y),
        }

    def _mothers_with_hiv(self, y: State) -> Array:
        rates = self.fertility()
        return total({name: rates[name] * y[name] for name in self.infected}, self.infected)

    def diagnoses(self, t: Array, y: State) -> tuple[Array, Array]:
        adults = self.layout.aged(15, 99) * sum(self.diagnosis(t)) * y["undiagnosed"]
        return adults.sum(axis=STAGE), jnp.sum(ADVANCED * adults, axis=STAGE)

    def head_counts(self, y: State) -> dict[str, Array]:
        untreated = tables.DISABILITY_UNTREATED[:, None] * sum(y[name] for name in OFF_ART)
        return {
            "uninfected": total(y, self.uninfected),
            "plhiv": total(y, self.infected),
            "know_status": total(y, ("diagnosed", *ON_ART, "interrupted")),
            "suppressed": total(y, ("suppressed",)),
            "disability": jnp.sum(untreated, axis=STAGE)
            + tables.DISABILITY_UNTREATED[0] * y["acute"]
            + tables.DISABILITY_ON_ART * total(y, ON_ART),
        }

    def years_left(self) -> np.ndarray:
        return tables.LIFESPAN - self.layout.from_table(np.arange(2.5, 70, 5))
