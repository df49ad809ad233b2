"""A study's programmes, checked against a model and laid out as arrays."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from hivjax.core.model import strata_of
from hivjax.core.services import ServiceModel
from hivjax.core.strata import Strata
from hivjax.core.utils import Numbers, array_module
from hivjax.errors import InputError, unknown_name
from hivjax.funding.programmes import ProgrammeSection
from hivjax.section import Mistake, refuse

# Arrays hold a multiple of so many programmes, so that one more or fewer compiles nothing new.
PADDING = 16
MEASURED = -1.0
_Z95 = float(ndtri(0.975))


class Portfolio(NamedTuple):
    """By programme. Those that only pad the arrays are for nobody.

    Attributes:
        weights: Of (programme, group): the share of each group that it is for.
        service: Its place among the model's services.
        coverage: Today's, or `MEASURED` where the model knows it.
        order: The programmes by service, and within a service the strongest first.
    """

    weights: Numbers
    service: Numbers
    treats: Numbers
    coverage: Numbers
    saturation: Numbers
    order: Numbers

    @classmethod
    def of(cls, model: ServiceModel, programmes: Mapping[str, ProgrammeSection]) -> "Portfolio":
        refuse(mistakes(model, programmes))
        each = list(programmes.values())
        names = list(model.services)
        weights = np.array([group_weights(model, one.groups) for one in each])
        treats = np.array([model.services[one.service].acts == "treats" for one in each])
        service = padded([names.index(one.service) for one in each]).astype(np.int32)
        return cls(
            padded(weights.T).T,
            service,
            padded(1.0 * treats),
            padded([MEASURED if one.coverage is None else one.coverage for one in each]),
            padded([one.saturation for one in each]),
            np.lexsort((-padded([one.effect for one in each]), service)).astype(np.int32),
        )

    @classmethod
    def empty(cls, slots: int, groups: int) -> "Portfolio":
        """Programmes that are all for nobody."""
        zeros = np.zeros(slots)
        places = np.zeros(slots, np.int32)
        return cls(np.zeros((slots, groups)), places, zeros, zeros, zeros, places)


def padded(by_programme: Any) -> Any:
    """With zeros added along the last axis."""
    xp = array_module(by_programme)
    array = xp.asarray(by_programme)
    return xp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, -array.shape[-1] % PADDING)])


def group_weights(model: ServiceModel, chosen: Sequence[str]) -> np.ndarray:
    """The share of each group that is in any of these strata, or 1 if none is named."""
    return _group_weights(strata_of(model), tuple(chosen))


@lru_cache(256)
def _group_weights(strata: Strata, chosen: tuple[str, ...]) -> np.ndarray:
    cells = [strata.select(strata.parse(text))[0] for text in chosen]
    everybody = np.ones(len(strata.cells))
    return strata.by_group(np.max(cells or [everybody], axis=0)) / strata.by_group(everybody)


def drawn(
    programmes: Mapping[str, ProgrammeSection], count: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """By draw and programme: the effect, and what a dollar buys relative to the mean over draws.

    It is a Latin hypercube, in which a programme's draws do not depend on the others.
    """
    normal = ndtri((np.arange(count) + 0.5) / count)

    def around(name: str, low: float, middle: float, high: float) -> np.ndarray:
        z = np.random.default_rng([seed, zlib.crc32(name.encode())]).permutation(normal) / _Z95
        return middle + z * np.where(z > 0, high - middle, middle - low)

    effects = []
    multipliers = []
    for name, one in programmes.items():
        low, high = (one.effect if x is None else x for x in (one.effect_low, one.effect_high))
        effects.append(around(f"{name} effect", low, one.effect, high).clip(0, max(high, 1)))
        costs = np.log([x or one.unit_cost for x in (one.cost_low, one.unit_cost, one.cost_high)])
        multiplier = np.exp(-around(f"{name} cost", *costs))
        multipliers.append(multiplier / multiplier.mean())
    return np.transpose(effects), np.transpose(multipliers)


def mistakes(model: ServiceModel, programmes: Mapping[str, ProgrammeSection]) -> Iterator[Mistake]:
    """What in some programmes does not suit a model."""
    patients: dict[str, np.ndarray] = {}
    for name, programme in programmes.items():
        faults = list(_faults(model, programme, programmes))
        for key, text in faults:
            yield Mistake(("programmes", name, key), text)
        if faults or model.services[programme.service].acts != "treats":
            continue
        patients[name] = group_weights(model, programme.groups)
        for group in np.flatnonzero(sum(patients.values()) > 1 + 1e-9)[:1]:
            payers = " and ".join(payer for payer, weights in patients.items() if weights[group])
            yield Mistake(
                ("programmes", name, "groups"),
                f"{payers} would both pay for the treatment of {model.groups[group]}. "
                "Give them groups that do not overlap.",
            )
            del patients[name]


def doubts(model: ServiceModel, programmes: Mapping[str, ProgrammeSection]) -> Iterator[str]:
    """The keys that were left out, and whose defaults are unlikely to be meant."""
    for name, programme in programmes.items():
        service = model.services.get(programme.service)
        acts = service.acts if service else None
        if acts == "treats" and "protected" not in programme.model_fields_set:
            yield f"{name} is not protected, so a plan may take people off ART. Set protected."
        has_no_range = programme.effect_low is None and programme.effect_high is None
        if acts in ("lowers", "raises") and programme.effect == 1 and has_no_range:
            yield (
                f"{name} has an effect of 100%, which is what an empty effect means. Give its "
                "effect, or a range about it."
            )


def _faults(
    model: ServiceModel, programme: ProgrammeSection, others: Mapping[str, ProgrammeSection]
) -> Iterator[tuple[str, str]]:
    """Each key that is wrong, and why."""
    try:
        group_weights(model, programme.groups)
    except InputError as error:
        yield "groups", str(error)
    if programme.service not in model.services:
        yield "service", str(unknown_name("service", programme.service, model.services))
        return
    service = model.services[programme.service]
    if programme.coverage is None and not service.measured:
        yield "coverage", "give its coverage today, which is 0 if it is new."
    if programme.coverage is not None and service.acts == "treats":
        yield "coverage", "its coverage today comes from the fit. Leave that out."
    if programme.coverage and service.acts == "adds":
        yield "coverage", "the fit holds none of this service, so its coverage today is 0."
    if programme.first_year and programme.coverage != 0:
        yield "first_year", "only a new programme, whose coverage is 0, has a first_year."
    for key in ("effect", "effect_high"):
        if service.acts == "lowers" and (getattr(programme, key) or 0) > 1:
            yield key, "an effect above 1 would make a risk negative. Write 80% as 0.8."
    alike = [one for one in others.values() if one.service == programme.service]
    if service.acts == "supplies" and not any(one.coverage != 0 and one.effect for one in alike):
        yield (
            "coverage",
            "its effect is relative to today's service, so some programme for "
            f"{programme.service} needs a coverage and an effect above 0.",
        )


def reaches_nobody(programme: ProgrammeSection) -> str:
    return (
        f"it reaches nobody: none of its groups can use {programme.service}. Choose other groups."
    )
