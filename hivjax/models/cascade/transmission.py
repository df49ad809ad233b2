"""Who infects whom in `cascade`."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import sigmoid

from hivjax.core import Flow, State
from hivjax.core.utils import ratio
from hivjax.models.cascade import tables
from hivjax.models.cascade.groups import AREAS, SEXES
from hivjax.models.cascade.parameters import DRIFT_YEARS, Parameters
from hivjax.models.cascade.states import OFF_ART, STAGE, UNINFECTED, capped, mix, ramp


class Transmission(Parameters):
    """Infection through sex and shared needles."""

    age_shift_years: ClassVar[tuple[int, int]] = tables.AGE_SHIFT_YEARS
    decades_over_pivot: ClassVar[np.ndarray] = tables.DECADES_OVER_PIVOT

    def infections(self, t: Array, y: State, N: Array) -> list[Flow]:
        """A flow from each uninfected compartment, in the order of `uninfected`."""
        forces = self.forces_of_infection(t, y, N)
        return [
            Flow(name, "acute", forces[name] * y[name], counts="infections")
            for name in self.uninfected
        ]

    def forces_of_infection(self, t: Array, y: State, N: Array) -> dict[str, Array]:
        """Risk per act × acts a year with an infectious partner, by compartment and then group.

        Args:
            N: The people in each group.
        """
        groups = self.layout
        infectious = self.infectious(y)
        risk = self.risk(t)
        condoms = 1 - tables.CONDOM_EFFICACY * tables.CONDOM_USE_IN_PAID_SEX
        paid = self.paid_exposure(N, infectious)
        among_peers = self.force_among_peers(t, N, infectious)
        beta = groups.from_sex((self.beta_mw, self.beta_wm))
        ordinary = risk * self.age_trend(t) * self.ordinary_exposure(N, infectious)
        ordinary = ordinary * self.factor("condoms")
        across_sexes = beta * (ordinary + capped(risk, tables.MAX_PAID_RISK) * condoms * paid)
        protected = (1 - self.circumcision_efficacy) * across_sexes
        return {
            name: capped(self.factor("prep") * (force + risk * among_peers), tables.MAX_FORCE)
            for name, force in zip(UNINFECTED, (across_sexes, protected), strict=True)
        }

    def risk(self, t: Array) -> Array:
        """Risk per act relative to β: a logistic fall in its logarithm, then a random walk."""
        early = jnp.log(self.early_risk) * sigmoid(self.decline_speed * (self.decline_midpoint - t))
        drift = jnp.sum(self.risk_drift * ramp(t, DRIFT_YEARS[:-1], DRIFT_YEARS[1:]))
        return jnp.exp(early + drift)

    def activity(self) -> Array:
        """Each group's acts, relative to the mean of its sex over 15-49."""
        groups = self.layout
        mean = jnp.sum(self.age_risk * groups.mean_over_15_49, axis=1, keepdims=True)
        return mix(groups.from_adult_ages, self.age_risk / mean)

    def age_trend(self, t: Array) -> Array:
        """A factor on each group's risk of being infected, which lets infections grow older."""
        shift = self.age_shift * (ramp(t, *self.age_shift_years) - 0.5)
        return jnp.exp(shift * self.layout.from_tables(self.decades_over_pivot))

    def infectious(self, y: State) -> Array:
        """People with HIV, each weighted by their infectiousness."""
        acute_share = tables.ACUTE_YEARS / tables.MODELLED_ACUTE_YEARS
        acute = (1 + (self.acute_infectiousness - 1) * acute_share) * y["acute"]
        chronic = (
            tables.INFECTIOUSNESS[:, None] * sum(y[name] for name in OFF_ART)
            + self.unsuppressed_infectiousness * y["unsuppressed"]
            + self.suppressed_infectiousness * y["suppressed"]
        )
        return acute + chronic.sum(axis=STAGE)

    def ordinary_exposure(self, N: Array, infectious: Array) -> Array:
        """Unpaid acts a year with an infectious partner, who is chosen in proportion to activity.

        Where the sexes seek different numbers they meet at the geometric mean, so acts balance.
        """
        groups = self.layout
        in_town = self.in_areas(groups.from_sex(self.urban_contacts), 1.0)
        acts = groups.from_sex(self.contacts) * self.activity() * in_town
        sexes = np.array([groups.having("sex", sex) for sex in SEXES])

        def within(area: Any) -> Array:
            women, men = (jnp.sum(area * sex * acts * N) for sex in sexes)
            partners = [jnp.sum(area * sex * acts * infectious) for sex in sexes[::-1]]
            return area * groups.from_sex(partners) * lax.rsqrt(women * men + 1e-100)

        if not self.by_residence:
            return acts * within(1.0)
        apart = sum(within(groups.having("area", area)) for area in AREAS)
        return acts * (self.assortativity * apart + (1 - self.assortativity) * within(1.0))

    def paid_exposure(self, N: Array, infectious: Array) -> Array:
        """Paid acts a year with an infectious partner, by group.

        A sex worker has c acts with clients, who share them in proportion to their activity a.
        So hers is c Σ a I / Σ a N over the clients, and a client's is c a I_workers / Σ a N.
        """
        groups = self.layout
        safer = self.factor("key_populations") * self.factor("condoms_in_paid_sex")
        acts = self.key_population_contacts[0] * safer * np.ones(len(groups))
        buying = groups.having("subpopulation", "clients") * self.activity()
        exposure = jnp.zeros(len(groups))
        for area in groups.areas:
            workers = groups.place(area, "sex_workers")
            clients = groups.living_in(area) * buying
            is_worker = np.eye(len(groups))[workers]
            of_workers = self.sex_worker_risk * is_worker * jnp.sum(clients * infectious)
            of_clients = clients * infectious[workers]
            exposure += (of_workers + of_clients) * ratio(acts[workers], jnp.sum(clients * N))
        return exposure

    def force_among_peers(self, t: Array, N: Array, infectious: Array) -> Array:
        """β c I / N among an area's men who have sex with men, or its people who inject."""
        groups = self.layout
        force = jnp.zeros(len(groups))
        for name, contacts in zip(groups.further, self.key_population_contacts[1:], strict=True):
            for area in groups.areas:
                peers = groups.having("subpopulation", name) * groups.living_in(area)
                exposure = contacts * ratio(jnp.sum(peers * infectious), jnp.sum(peers * N))
                force += peers * groups.key_populations[name].beta * exposure
        trend = jnp.exp(self.peer_risk_trend * ramp(t, *tables.PEER_TREND_YEARS))
        return trend * self.factor("key_populations") * force
