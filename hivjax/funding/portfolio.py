"""A study's programmes, checked against a model and laid out as arrays."""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np

from hivjax.core.model import strata_of
from hivjax.core.services import Service, ServiceModel
from hivjax.core.strata import Strata
from hivjax.core.utils import Numbers, array_module
from hivjax.errors import InputError, unknown_name
from hivjax.funding.programmes import ProgrammeSection
from hivjax.section import Mistake, refuse

# Arrays hold a multiple of so many slots, so that one more or fewer compiles nothing new.
PADDING = 16

AnyNumbers = TypeVar("AnyNumbers", bound=Numbers)


class Portfolio(NamedTuple):
    """By slot: the programmes, then their further effects, and then padding that is for nobody.

    Attributes:
        weights: Of (slot, group): the share of each group that it is for.
        service: Its place among the model's services.
        treats, saves: 1 if its service acts so.
        source: The slot whose coverage it has, which for a programme is its own.
        carrier: The slot of the programme that it requires.
        dependence: The share of its reach that depends on that one, or 0 if it requires none.
        order: The slots by service, and within a service the strongest first.
    """

    weights: Numbers
    service: Numbers
    treats: Numbers
    saves: Numbers
    risk_ratio: Numbers
    source: Numbers
    carrier: Numbers
    dependence: Numbers
    order: Numbers

    @classmethod
    def of(cls, model: ServiceModel, programmes: Mapping[str, ProgrammeSection]) -> "Portfolio":
        refuse(mistakes(model, programmes))
        names = list(programmes)
        each = list(programmes.values())
        actions = [(at, one.service, one.effect) for at, one in enumerate(each)]
        actions += [(at, *also) for at, one in enumerate(each) for also in one.also.items()]
        sources, services, effects = zip(*actions, strict=True)

        empty = cls.empty(slots_for(programmes), len(model.groups))
        padded = empty.padded
        acts = np.array([model.services[name].acts for name in services])
        service = padded(np.array([list(model.services).index(x) for x in services], np.int32))
        carriers = [names.index(one.requires) if one.requires else 0 for one in each]
        return cls(
            weights=padded(np.array([group_weights(model, each[at].groups) for at in sources]).T).T,
            service=service,
            treats=padded(1.0 * (acts == "treats")),
            saves=padded(1.0 * (acts == "saves")),
            risk_ratio=padded(np.array([each[at].risk_ratio for at in sources])),
            source=np.append(sources, empty.source[len(sources) :]).astype(np.int32),
            carrier=padded(np.array(carriers, np.int32)),
            dependence=padded(np.array([x.requires_share if x.requires else 0.0 for x in each])),
            order=np.lexsort((-padded(np.array(effects)), service)).astype(np.int32),
        )

    @classmethod
    def empty(cls, slots: int, groups: int) -> "Portfolio":
        """Programmes that are all for nobody."""
        zeros = np.zeros(slots)
        first = np.zeros(slots, np.int32)
        places = np.arange(slots, dtype=np.int32)
        weights = np.zeros((slots, groups))
        return cls(weights, first, zeros, zeros, zeros, places, first, zeros, places)

    def padded(self, by_programme: AnyNumbers) -> AnyNumbers:
        """With zeros added along the last axis, to fill the slots."""
        lacking = len(self.service) - by_programme.shape[-1]
        widths = [(0, 0)] * (by_programme.ndim - 1) + [(0, lacking)]
        return array_module(by_programme).pad(by_programme, widths)


def slots_for(programmes: Mapping[str, ProgrammeSection]) -> int:
    used = sum(1 + len(one.also) for one in programmes.values())
    return used + -used % PADDING


def group_weights(model: ServiceModel, chosen: Sequence[str]) -> np.ndarray:
    """The share of each group that is in any of these strata, or 1 if none is named."""
    return _group_weights(strata_of(model), tuple(chosen))


@lru_cache(256)
def _group_weights(strata: Strata, chosen: tuple[str, ...]) -> np.ndarray:
    cells = [strata.select(strata.parse(text))[0] for text in chosen]
    everybody = np.ones(len(strata.cells))
    return strata.by_group(np.max(cells or [everybody], axis=0)) / strata.by_group(everybody)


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
        if acts in ("lowers", "raises", "saves") and programme.effect == 1 and has_no_range:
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
    if service.acts == "nothing":
        yield from _faults_without_effect(programme, others)
        return
    yield from _faults_in_todays_figures(programme, service)
    yield from _faults_in_links(model, programme, others)
    if programme.coverage is not None and service.acts == "treats":
        yield "coverage", "its coverage today comes from the fit. Leave that out."
    if (programme.coverage or programme.people) and service.acts == "adds":
        yield "coverage", "the fit holds none of this service, so its coverage today is 0."
    if programme.first_year and programme.coverage != 0:
        yield "first_year", "only a new programme, whose coverage is 0, has a first_year."
    for key in ("effect", "effect_high"):
        if service.acts in ("lowers", "saves") and (getattr(programme, key) or 0) > 1:
            yield key, "an effect above 1 would make a risk negative. Write 80% as 0.8."
    alike = [one for one in others.values() if one.service == programme.service]
    if service.acts == "supplies" and not any(one.coverage != 0 and one.effect for one in alike):
        yield (
            "coverage",
            "its effect is relative to today's service, so some programme for "
            f"{programme.service} needs a coverage and an effect above 0.",
        )


def _faults_in_todays_figures(
    programme: ProgrammeSection, service: Service
) -> Iterator[tuple[str, str]]:
    """Any two of the people served, the spending and the unit cost give the third."""
    has_volume = service.measured or bool(programme.people) or programme.coverage is not None
    if not (has_volume or programme.spending):
        yield "coverage", "give its people, spending or coverage today. A new one's coverage is 0."
    if programme.unit_cost is None and not (has_volume and programme.spending):
        yield "unit_cost", "give its unit cost, or both its spending and the people it serves."


def _faults_without_effect(
    programme: ProgrammeSection, others: Mapping[str, ProgrammeSection]
) -> Iterator[tuple[str, str]]:
    for key in ("people", "coverage", "target_coverage", "requires", "also"):
        if getattr(programme, key):
            yield key, "a programme with no effect has spending alone. Leave this out."
    alike = (one for one in others.values() if one.service == programme.service)
    if programme.spending is None and sum(one.spending is None for one in alike) > 1:
        yield "spending", "give it. Only one programme can be the rest of reported_total."


def _faults_in_links(
    model: ServiceModel, programme: ProgrammeSection, others: Mapping[str, ProgrammeSection]
) -> Iterator[tuple[str, str]]:
    """In what it requires, and in its further effects."""
    on_rates = [name for name, x in model.services.items() if x.acts in ("lowers", "raises")]
    for name, effect in programme.also.items():
        if name not in on_rates:
            yield "also", str(unknown_name("service with a rate", name, on_rates))
        elif effect > 1 and model.services[name].acts == "lowers":
            yield "also", "an effect above 1 would make a risk negative. Write 80% as 0.8."
    carrier = others.get(programme.requires or "")
    for key, one in (("also", programme), ("requires", programme), ("requires", carrier)):
        service = one and model.services.get(one.service)
        if getattr(programme, key) and service and service.acts in ("treats", "saves", "nothing"):
            yield key, "this is not for ART, its delivery, or spending with no effect."


def reaches_nobody(programme: ProgrammeSection) -> str:
    return (
        f"it reaches nobody: none of its groups can use {programme.service}. Choose other groups."
    )
