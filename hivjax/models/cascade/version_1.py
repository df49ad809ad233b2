"""Version 1 of the equations of `cascade`, for the runs that were fitted with it.

A posterior holds only under its own equations. In these, a patient keeps the CD4 stage of their
start, each start carries a risk of death, and the untreated die less as more of their stage are
treated. Those are Spectrum's rules. They describe who died and not what ART does, so they are
unsound as a guide to money, and no new fit should use them.
"""

import functools
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from hivjax.core import Flow, Linear, Parameter, State
from hivjax.core.model import with_fields
from hivjax.data import Observation
from hivjax.models.cascade import tables
from hivjax.models.cascade.disease import drift_in_deaths, era_of_treatment
from hivjax.models.cascade.groups import OPTIONAL, Groups
from hivjax.models.cascade.model import OUTPUTS, Cascade
from hivjax.models.cascade.states import OFF_ART, ON_ART, STAGE, STAGED, shifted
from hivjax.models.cascade.tables import KeyPopulation, by_age

AnyCascade = TypeVar("AnyCascade", bound=Cascade)

# On ART, by sex and the CD4 count at starting: Spectrum's figures for eastern Africa.
ART_MORTALITY = by_age(
    {
        0: [[0.025] * 4] * 2,
        5: [[0.006] * 4] * 2,
        15: ((0.00794, 0.01158, 0.01525, 0.02571), (0.01089, 0.01586, 0.02088, 0.03517)),
        25: ((0.00424, 0.00698, 0.00984, 0.01776), (0.00648, 0.01023, 0.01413, 0.02495)),
        35: ((0.00174, 0.00385, 0.00639, 0.01334), (0.00346, 0.00668, 0.01014, 0.01964)),
        45: ((0.00159, 0.00347, 0.00647, 0.01471), (0.00264, 0.00567, 0.00977, 0.02103)),
    }
)
# The first year's excess, as a risk run at each start. Children are assumed to run that of 15-24.
RISK_AT_START = by_age(
    {
        0: ((0.017, 0.0239, 0.0451, 0.109), (0.0196, 0.0276, 0.0532, 0.1297)),
        25: ((0.0185, 0.0259, 0.0473, 0.1088), (0.0218, 0.0305, 0.0564, 0.1302)),
        35: ((0.0194, 0.0274, 0.0494, 0.1114), (0.0234, 0.0326, 0.0592, 0.1336)),
        45: ((0.0235, 0.0337, 0.0604, 0.1352), (0.0281, 0.0401, 0.0724, 0.1618)),
    }
)
# Optima's 0.23 and 0.49, scaled so that their mean is 1 where 88% are suppressed.
RELATIVE_MORTALITY = {"suppressed": 0.88, "unsuppressed": 1.88}
# The value that each later parameter had, in effect.
LATER_PARAMETERS = {
    "sex_work_turnover": 0.0,
    "sex_worker_risk": 1.0,
    "peer_risk_trend": 0.0,
    "return_when_ill": 0.0,
    "disclosure": 1.0,
    "vertical_transmission_ratio": 1.0,
    "regional_early_mortality": 1.0,
    "regional_later_mortality": 1.0,
    "fast_progressing_infants": 0.55,
}
_CAN_RECOVER = np.array([[0], [1], [1], [1]])


class _Groups(Groups):
    key_populations = {
        "sex_workers": KeyPopulation("women", (20, 30), 0.046, 750),
        "clients": KeyPopulation("men", (25, 35), 0.23, 0),
        "msm": KeyPopulation("men", (20, 40), 0.015, 15, 0.00745),
        "pwid": KeyPopulation("men", (20, 35), 0.013, 12, 0.008),
    }


_groups_of = functools.lru_cache(16)(_Groups)


class Version1(Cascade):
    """`Cascade` with Spectrum's rules of mortality, flat ageing, and young clients."""

    equations_version = 1
    why_outdated = (
        "This fit was made with version 1 of the model's equations, and its answers keep to them. "
        "They can give ART the wrong effect on deaths, so a new fit is advised. For a bundled "
        "country, `hivjax run --country NAME --out NEW_FOLDER` makes one with the newest data."
    )
    outputs = OUTPUTS
    services = {name: x for name, x in Cascade.services.items() if name != "advanced_disease"}
    child_linkage = 1.0
    age_shift_years = (1990, 2015)
    decades_over_pivot = tables.DECADES_OVER_PIVOT[[0, 0]]
    cd4_fall = dict.fromkeys(OFF_ART, 1.0)
    recovery = np.zeros(len(tables.CD4))

    def __post_init__(self) -> None:
        for name, value in LATER_PARAMETERS.items():
            setattr(self, name, np.asarray(value))
        super().__post_init__()

    @classmethod
    def parameters(cls) -> dict[str, Parameter]:
        every = super().parameters()
        return {name: facts for name, facts in every.items() if name not in LATER_PARAMETERS}

    def priors(self) -> Mapping[str, dist.Distribution]:
        unfitted = {*LATER_PARAMETERS, "mortality_drift"}
        kept = {name: prior for name, prior in super().priors().items() if name not in unfitted}
        return kept | {"age_shift": dist.Normal(0.0, 0.2)}

    @property
    def layout(self) -> Groups:
        return _groups_of(self.ages, self.by_residence, self.further_key_populations)

    def for_observations(self, observations: Iterable[Observation]) -> Self:
        return super().for_observations(row for row in observations if row.use == "fit")

    def ageing_with_hiv(self, U: Array, H: Array) -> Array:
        """One over each band's width in years, and 0 for the oldest."""
        bands = [band for _, band in self.layout.members]
        return jnp.array([0.0 if "+" in band.ages else 1 / band.width for band in bands])

    def hiv_deaths(self, t: Array, y: State) -> list[Flow]:
        """By (stage, group), the untreated die at u × (1 − a discount × the treated share)."""
        groups = self.layout
        off_art = sum(y[name] for name in OFF_ART)
        on_art = sum(y[name] for name in ON_ART)
        treated = groups.aged(15, 99) * on_art / (off_art + on_art + 1e-6)
        discount = 1 - self.sickest_treated_first * treated
        untreated = discount * groups.from_table(tables.UNTREATED_MORTALITY)
        drift = drift_in_deaths(self, t)
        rates = dict.fromkeys(OFF_ART, drift * untreated)
        rates["interrupted"] = untreated
        scale = drift * self.art_mortality_ratio * era_of_treatment(t)
        for name, relative in RELATIVE_MORTALITY.items():
            rates[name] = scale * relative * groups.from_tables(ART_MORTALITY)
        flows = [Flow(name, None, rates[name] * y[name], counts="hiv_deaths") for name in STAGED]
        return flows + self._first_year_deaths(t, y)

    def _first_year_deaths(self, t: Array, y: State) -> list[Flow]:
        """Those of all who seek ART, or would have with today's services, admitted or not.

        The excess comes of illness, so fewer places, tests or tracing must spare none of it.
        """
        at_risk = super().entering(t, y)
        if self.factors is not None:
            usual = with_fields(self, {"factors": None})
            undetected = sum(usual.diagnosis(t)) - sum(self.diagnosis(t))
            at_risk["undiagnosed"] = undetected * y["undiagnosed"]
            at_risk["interrupted"] = usual.return_rate(t) * y["interrupted"]
        risk = self._risk_at_start(t)
        return [
            Flow(name, None, risk * people, counts="hiv_deaths") for name, people in at_risk.items()
        ]

    def entering(
        self, t: Array, y: State, admitted: Array | np.ndarray | None = None
    ) -> dict[str, Array]:
        surviving = 1 - self._risk_at_start(t)
        every = super().entering(t, y, admitted)
        return {name: surviving * people for name, people in every.items()}

    def _risk_at_start(self, t: Array) -> Array:
        ratio = self.art_mortality_ratio * drift_in_deaths(self, t)
        return jnp.minimum(ratio * self.layout.from_tables(RISK_AT_START), 1.0)

    def stopping(self, source: str, leaving: Array) -> Flow:
        """Some who leave ART are one stage better than when they began."""
        better = self.cd4_recovery * _CAN_RECOVER * leaving
        arrivals = leaving - better + shifted(better, STAGE, -1)
        return Flow(source, "interrupted", leaving, arrivals=arrivals)

    def cut_off(self, y: State, share: Array) -> list[Flow]:
        """All who lose their place are a stage better than when they began, if they can be.

        That share was tuned to the deaths in Jewell et al. (2020).
        """
        flows = []
        for name in ON_ART:
            better = _CAN_RECOVER * share * y[name]
            flows.append(Flow(name, "interrupted", share * y[name] - better))
            flows.append(Flow(name, "interrupted", better, arrivals=shifted(better, STAGE, -1)))
        return flows

    def resumed(self, people: Array) -> list[Flow]:
        flows = []
        for name, same, better in zip(ON_ART, people[::2], people[1::2], strict=True):
            flows.append(Flow("interrupted", name, same))
            flows.append(Flow("interrupted", name, better, arrivals=shifted(better, STAGE, 1)))
        return flows


def converted(model: AnyCascade, axes: Mapping[str, Sequence[str]]) -> AnyCascade:
    """The model under version 1, with the key populations that `axes` names, or else its own."""
    if isinstance(model, Version1):
        return model
    named = axes.get("key_population", model.further_key_populations)
    further = tuple(name for name in OPTIONAL if name in named)
    values = {
        name: value
        for name, value in model.values().items()
        if {"key_population", "further_contact"}.isdisjoint(model.parameters()[name].axes)
    }
    values |= _demographic_inputs(model, _groups_of(model.ages, model.by_residence, further))
    return _under_version_1(type(model))(
        **values,
        start=model.start,
        ages=model.ages,
        by_residence=model.by_residence,
        further_key_populations=further,
    )


def _demographic_inputs(model: Cascade, groups: Groups) -> dict[str, np.ndarray | Linear]:
    """A model's population and rates for other bands, each merged from the ordinary ones in it.

    The rate of ageing out of a five-year band is √(P₊ / P) / 5, which gives each year's weights.
    """
    years = getattr(model.ageing_rate, "times", np.array([model.start]))
    rates = jax.vmap(lambda year: model.at(year).values())(years)
    ageing = np.asarray(rates["ageing_rate"])
    merged: dict[str, list[np.ndarray]] = defaultdict(list)
    for band in groups.bands:
        within = [
            place
            for place, part in enumerate(model.layout.bands)
            if not part.key and part.sex == band.sex and band.first <= part.first < band.end
        ]
        people = np.tile(model.population[np.array(within)], (len(years), 1))
        merged["population"].append(people[0].sum())
        younger = ageing[:, within[:-1]]
        people[:, 1:] *= np.cumprod((younger / younger[0]) ** 2, axis=1)
        weights = people / people.sum(axis=1, keepdims=True)
        merged["ageing_rate"].append(weights[:, -1] * ageing[:, within[-1]])
        for name in ("fertility_rate", "exit_rate"):
            merged[name].append(np.sum(weights * np.asarray(rates[name])[:, within], axis=1))
    population = np.array(merged.pop("population"))
    curves = {name: Linear(years, np.stack(columns, axis=1)) for name, columns in merged.items()}
    return {"population": population, **curves}


@functools.cache
def _under_version_1(own: type[AnyCascade]) -> type[AnyCascade]:
    """A user's subclass keeps its own methods, and inherits the others from version 1."""
    bases = (Version1,) if own is Cascade else (own, Version1)
    return type(own.__name__, bases, {"__module__": own.__module__})
