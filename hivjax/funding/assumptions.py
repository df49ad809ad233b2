"""What a plan rests on, for its reader."""

from hivjax.funding import dynamics
from hivjax.funding.baseline import Baseline
from hivjax.funding.epidemic import YEARS_BEYOND
from hivjax.funding.goals import MAX_CHARGE
from hivjax.funding.results import HORIZON
from hivjax.funding.settings import Settings, basis
from hivjax.json_types import Json


def programme_table(baseline: Baseline) -> list[Json]:
    """Each programme as it stands in the plan's first year, and the basis of each figure."""
    rows = []
    services = baseline.epidemic.model.services
    for at, (name, one) in enumerate(baseline.settings.programmes.items()):
        cost = baseline.unit_costs[at]
        money = baseline.today[0, at]
        sources = {
            "cost": "Today's spending, as given" if one.spending else one.cost_source,
            "coverage": "The fit" if one.coverage is None else one.coverage_source,
            "effect": one.effect_source,
        }
        rows.append(
            {
                "programme": name,
                "label": one.label_or(name),
                "unit": services[one.service].unit,
                "unit_cost": cost,
                "price_year": one.price_year,
                "spending": money,
                "people": money / cost,
                "coverage": money / cost / baseline.eligible[0, at],
                "saturation": one.saturation,
                "effect": one.effect
                if services[one.service].acts in ("lowers", "raises")
                else None,
                "protected": one.protected,
                **{f"{what}_source": text for what, text in sources.items()},
                **{f"{what}_basis": basis(text) for what, text in sources.items()},
            }
        )
    return rows


def assumptions(baseline: Baseline) -> list[str]:
    settings = baseline.settings
    each = list(settings.programmes.values())
    treats = baseline.treats
    texts = [
        f"DALYs are discounted at {settings.discount:.1%} a year, and count a death's years up to "
        f"age 80. They include, to first order, the {YEARS_BEYOND} years after the plan, in which "
        "services return to today's. Money, infections and deaths are not discounted, and are "
        "those of the plan's own years.",
        "Today's spending is each programme's coverage times its unit cost, in every year. Most "
        "prices leave out costs above the clinic. Whatever else a country spends is taken as a "
        "fixed cost, outside the budget.",
        _money(settings),
        "Up to today's coverage, people served are in proportion to money, so nobody buys their "
        "own condoms or care. Beyond it returns diminish. A programme reaches people of its "
        "groups' average risk and needs no other to deliver it, and programmes with the same "
        "effect overlap at random. Money can move between them at once and at no cost.",
        "Costs and effects are drawn from their ranges along with the fit. A cost's doubt is in "
        "how many people a change in its money gains or loses.",
        "Protected ART is paid as the plan needs it, and money beyond that buys nothing. Where ART "
        "is short of money, those under CD4 200 and pregnant women start first, then those who "
        "return, and then the rest. A larger shortfall cuts patients off at random. They return as "
        f"soon as there is money, but for {dynamics.LOSS_TO_FOLLOW_UP:.0%} a year who lose "
        "touch. Drug resistance is left out.",
        f"Figures to {HORIZON} assume that every service is back at today's coverage as soon as "
        "the plan ends, with ART for all who seek it. A cut that lasted longer would cost more. "
        "Late diagnosis is the share of newly diagnosed adults who are under CD4 200.",
    ]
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
    if settings.donors_source and settings.donor:
        texts.append(f"Donors' shares. {settings.donors_source}.")
    return texts


def _money(settings: Settings) -> str:
    text = f"Money is in {settings.currency}"
    if settings.price_year:
        text += f" of {settings.price_year}"
    if settings.exchange_rate and not settings.money.is_dollars:
        text += f", at {settings.exchange_rate:,.10g} to the US dollar"
    if not settings.inflation:
        return f"{text}. Prices are those of their sources' years, and are not inflated."
    return f"{text}. Each dated price was brought to that year at {settings.inflation:.1%} a year."
