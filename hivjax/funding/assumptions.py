"""What a plan rests on, for its reader."""

import numpy as np

from hivjax.core.services import Service
from hivjax.funding import dynamics
from hivjax.funding.baseline import Baseline
from hivjax.funding.coverage import ELIGIBLE, MEAN
from hivjax.funding.epidemic import YEARS_BEYOND
from hivjax.funding.goals import MAX_CHARGE
from hivjax.funding.programmes import Change, ProgrammeSection
from hivjax.funding.results import HORIZON
from hivjax.funding.settings import Settings, basis
from hivjax.funding.silence import MIN_GAIN
from hivjax.json_types import Json

_AS_GIVEN = "Today's spending, as given"


def programme_table(baseline: Baseline) -> list[Json]:
    """Each programme as it stands in the plan's first year, and the basis of each figure."""
    costing = baseline.costing
    people = np.asarray(baseline.projection.people)[0].mean(axis=0)
    rows = []
    for at, (name, one) in enumerate(baseline.settings.programmes.items()):
        service = baseline.services[at]
        has_effect = bool(baseline.has_effect[at])
        sources = _sources(one, service)
        rows.append(
            {
                "programme": name,
                "label": one.label_or(name),
                "line": one.line,
                "unit": service.unit,
                "unit_cost": has_effect * costing.unit_costs[at] / costing.counted[at],
                "price_year": one.price_year,
                "spending": baseline.today[0, at],
                "people": costing.counted[at] * people[MEAN, at],
                "coverage": people[MEAN, at] / people[ELIGIBLE, at],
                "saturation": costing.saturation[at],
                "effect": one.effect if service.acts in ("lowers", "raises", "saves") else None,
                "has_effect": has_effect,
                "protected": one.protected,
                **{f"{what}_source": text for what, text in sources.items()},
                **{f"{what}_basis": basis(text) for what, text in sources.items()},
            }
        )
    return rows


def _sources(programme: ProgrammeSection, service: Service) -> dict[str, str]:
    """Of its cost, coverage and effect."""
    if service.acts == "nothing":
        rest = programme.cost_source or "The rest of the reported total"
        cost = rest if programme.spending is None else programme.cost_source or _AS_GIVEN
        return {"cost": cost, "coverage": "It has none", "effect": "None is modelled"}
    cost = programme.cost_source
    if programme.spending and not programme.former_unit_cost:
        has_volume = service.measured or programme.people or programme.coverage
        cost = _AS_GIVEN if has_volume else cost
    coverage = programme.coverage_source
    if programme.people:
        coverage = coverage or "The people served, as given"
    elif programme.coverage is None:
        coverage = "The fit" if service.measured else coverage or "Spending over the unit cost"
    return {"cost": cost, "coverage": coverage, "effect": programme.effect_source}


def assumptions(baseline: Baseline) -> list[str]:
    settings = baseline.settings
    each = list(settings.programmes.values())
    treats = baseline.treats
    texts = [
        f"DALYs are discounted at {settings.discount:.1%} a year, and count a death's years up to "
        f"age 80. They include, to first order, the {YEARS_BEYOND} years after the plan, in which "
        "services return to today's. Money, infections and deaths are not discounted, and are "
        "those of the plan's own years.",
        "Today's spending is the people that each programme serves times its unit cost, at the "
        "same coverage in every year. A new price changes what money buys, and not the budget.",
        _money(settings),
        "Up to today's coverage, people served are in proportion to money, so nobody makes up "
        "for a cut from their own pocket. Beyond it returns diminish. Unless the study says "
        "otherwise, a programme reaches people of its groups' average risk and needs no other to "
        "deliver it. Programmes with the same effect overlap at random. Money can move between "
        "them at once and at no cost.",
        "Costs, effects and today's coverage are drawn from their ranges along with the fit. So a "
        "change in money gains or loses an uncertain number of people, and a deep cut frees an "
        "uncertain sum for the other programmes that change.",
        "Protected ART is paid as the plan needs it, and money beyond that buys nothing. Where ART "
        "is short of money, those under CD4 200 and pregnant women start first, then those who "
        "return, and then the rest. A larger shortfall cuts patients off at random. They return as "
        f"soon as there is money, but for {dynamics.LOSS_TO_FOLLOW_UP:.0%} a year who lose "
        "touch. Drug resistance is left out.",
        f"Figures to {HORIZON} assume that every service is back at today's coverage as soon as "
        "the plan ends, with ART for all who seek it. A cut that lasted longer would cost more. "
        "Late diagnosis is the share of newly diagnosed adults who are under CD4 200.",
    ]
    if not baseline.has_effect.all():
        texts.append(
            "Spending with no modelled effect is kept if it is protected, and otherwise is cut "
            "as the rest would be with no plan. No plan chooses it. A cut in it does no harm here, "
            "though in truth it would, so the harm of any cut is understated."
        )
    if settings.steady:
        texts.append(
            "The plan gives up a little of its gain to keep a steady course from year to year, and "
            f"makes no large move that brings under {MIN_GAIN:.0%} of its gain."
        )
    if settings.past_changes:
        changes = "; ".join(_in_words(settings, change) for change in settings.past_changes)
        texts.append(f"These have already happened, and are part of today: {changes}.")
    if settings.objective.get("dalys"):
        texts.append(
            "So that prevention is not undervalued, the plan also counts the cost of ART after its "
            f"end, as one DALY for every {settings.written(settings.cost_per_daly)}, but at most "
            f"{MAX_CHARGE} DALY for a year of ART."
        )
    patients = [one for one, is_treatment in zip(each, treats, strict=True) if is_treatment]
    if not all(one.protected for one in patients):
        texts.append(
            "Not all ART is protected here, so a plan may take people off it by choice. The model "
            "leaves out part of the harm of that, such as drug resistance and lost trust."
        )
    if len(patients) > 2:
        texts.append(
            "ART is planned apart for several groups, so they may share a shortfall unequally."
        )
    if settings.donors_source:
        texts.append(f"Donors' shares. {settings.donors_source}.")
    return texts


def _in_words(settings: Settings, change: Change) -> str:
    if change.relative is not None:
        level = f"{change.relative:.0%} of its money"
    elif change.spending is not None:
        level = f"{settings.written(change.spending)} a year"
    else:
        level = f"a coverage of {change.coverage:.0%}"
    length = f" for {change.months:g} months" if change.months else ""
    return f"{change.programme} at {level} from {change.since}{length}"


def _money(settings: Settings) -> str:
    text = f"Money is in {settings.currency}"
    if settings.price_year:
        text += f" of {settings.price_year}"
    if settings.exchange_rate and not settings.money.is_dollars:
        text += f", at {settings.exchange_rate:,.10g} to the US dollar"
    if not settings.inflation:
        return f"{text}. Prices are those of their sources' years, and are not inflated."
    return f"{text}. Each dated price was brought to that year at {settings.inflation:.1%} a year."
