"""A plan found again: without each limit, at other prices, and under other assumptions."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from hivjax.comparing import as_json
from hivjax.errors import InputError
from hivjax.funding.baseline import Baseline
from hivjax.funding.decision import Decision
from hivjax.funding.programmes import ProgrammeSection
from hivjax.funding.results import Plan
from hivjax.funding.settings import Settings
from hivjax.json_types import Json
from hivjax.text import listing, lower

COST_FACTORS = {"halved": 0.5, "doubled": 2.0}
AS_GIVEN = "as given"
_HEADLINES = ("infections", "deaths", "dalys")


def price_of_limits(decision: Decision) -> list[Json]:
    plan = decision.plan
    rows = []
    for name, lifted in _limits(decision.held_out):
        free = decision.revised(lifted).best("Pricing the limits", like=decision.optimum)
        better = free if free.objective < plan.objective else plan
        gains = better.compared_with(plan)
        rows.append({"limit": name, **gains, "converged": free.evidence.converged})
    return rows


def _limits(baseline: Baseline) -> Iterator[tuple[str, Json]]:
    """Each limit in words, and the settings that lift it."""
    settings = baseline.settings
    labels = {name: each.label or name for name, each in settings.programmes.items()}
    if protected := _names(settings, baseline.protected & baseline.has_effect):
        lifted = {name: {"protected": False} for name in protected}
        yield f"Protecting {listing(lower(labels[x]) for x in protected)}", {"programmes": lifted}
    for name, each in settings.programmes.items():
        for end in ("least", "most"):
            if (money := getattr(each, end)) is not None:
                words = f"At {end} {settings.written(money)} a year for {lower(labels[name])}"
                yield words, {"programmes": {name: {end: None}}}
    if settings.locked:
        yield "The locked programmes", {"locked": []}
    if any(payer.may_fund for payer in settings.payers.values()):
        payers = settings.model_dump()["payers"]
        free = {name: keys | {"may_fund": None} for name, keys in payers.items()}
        yield "The payers' earmarks", {"payers": free}
    if settings.max_change:
        yield f"Changing by at most {settings.max_change:.0%} a year", {"max_change": None}
    if settings.no_group_worse_off:
        yield "Leaving no group worse off", {"no_group_worse_off": False}


def cost_variants(decision: Decision) -> pd.DataFrame:
    """Each price changes from the plan's start, and the budget stays as it is."""
    baseline = decision.held_out
    prices = baseline.unit_costs / baseline.costing.counted
    plans = {AS_GIVEN: decision.plan}
    for at, name in enumerate(decision.settings.programmes):
        for word, factor in COST_FACTORS.items() if baseline.has_effect[at] else ():
            other = decision.revised({"programmes": {name: {"unit_cost": factor * prices[at]}}})
            plans[f"{name} {word}"] = other.best(f"Varying the cost of {name}")
    rows = []
    for variant, plan in plans.items():
        gain, over_protected = (
            plan.averted["dalys"].mean - other.averted["dalys"].mean
            for other in (plan.pro_rata, plan.protected_pro_rata)
        )
        for name, verdict in verdicts(plan).items():
            rows.append(
                {
                    "variant": variant,
                    "programme": name,
                    "spending": sum(plan.spending[name]),
                    "pro_rata_spending": sum(plan.pro_rata.spending[name]),
                    "verdict": verdict,
                    "dalys_over_pro_rata": gain,
                    "converged": plan.evidence.converged,
                    "protected_pro_rata_spending": sum(plan.protected_pro_rata.spending[name]),
                    "dalys_over_protected_pro_rata": over_protected,
                }
            )
    return pd.DataFrame(rows)


def robustness(decision: Decision) -> list[Json]:
    """The plan as given, and then under each other assumption that can change it."""
    rows = [_summary(AS_GIVEN, decision.plan)]
    for words, programmes in _other_assumptions(decision):
        # These are questions of what today's money might be, so no reported total refuses them.
        other = decision.revised({"programmes": programmes, "reported_year": None})
        try:
            plan = replace(other, is_rough=True).best(
                "Trying other assumptions", like=decision.optimum
            )
        except InputError as refusal:
            rows.append({"assumption": words, "refused": str(refusal)})
        else:
            rows.append(_summary(words, plan))
    return rows


def _summary(assumption: str, plan: Plan) -> Json:
    return {
        "assumption": assumption,
        "refused": None,
        "converged": plan.evidence.converged,
        "has_choice": plan.evidence.iterations > 0,
        "averted": as_json({harm: plan.averted[harm] for harm in _HEADLINES}),
        "verdicts": verdicts(plan),
    }


def _other_assumptions(decision: Decision) -> Iterator[tuple[str, Json]]:
    """Each in words, and its keys by programme. They shift many inputs at once, as draws do not."""
    baseline = decision.held_out
    settings = decision.settings
    tests = np.array([service.counts_as == "tests" for service in baseline.services])
    others = baseline.has_effect & ~baseline.treats & ~tests
    is_cut = decision.budget.pro_rata.sum() < (1 - 1e-9) * baseline.today.sum()
    assumptions: list[tuple[str, np.ndarray, Callable[[ProgrammeSection], Json]]] = [
        ("ART costs a quarter more than is thought", baseline.treats, _costing(1.25)),
        ("tests cost three times as much", tests, _costing(3.0)),
        ("prevention and support cost half as much", others, _costing(0.5)),
        ("every effect is at the low end of its range", baseline.has_effect, _effect("effect_low")),
        ("every effect is at its high end", baseline.has_effect, _effect("effect_high")),
        (
            "spending with no modelled effect cannot be cut",
            ~baseline.has_effect & ~baseline.protected & is_cut,
            lambda _: {"protected": True},
        ),
    ]
    for words, chosen, keys_of in assumptions:
        programmes = {name: keys_of(settings.programmes[name]) for name in _names(settings, chosen)}
        if any(programmes.values()):
            yield words, programmes


def _costing(times: float) -> Callable[[ProgrammeSection], Json]:
    """Gives the keys by which a programme costs so many times as much, today too."""

    def keys_of(programme: ProgrammeSection) -> Json:
        sums = ("unit_cost", "cost_low", "cost_high", "former_unit_cost", "spending")
        return {key: getattr(programme, key) and times * getattr(programme, key) for key in sums}

    return keys_of


def _effect(end: str) -> Callable[[ProgrammeSection], Json]:
    def keys_of(programme: ProgrammeSection) -> Json:
        effect = getattr(programme, end)
        if effect is None:
            return {}
        times = effect / programme.effect if programme.effect else 1.0
        also = {name: min(times * x, max(x, 1)) for name, x in programme.also.items()}
        return {"effect": effect, "also": also}

    return keys_of


def verdicts(plan: Plan) -> dict[str, str]:
    """Whether each programme gets "more" or "less" than with no plan, or "the same"."""
    found = {}
    for name, usual in plan.protected_pro_rata.spending.items():
        more = sum(plan.spending[name]) - sum(usual)
        if abs(more) <= max(0.05 * sum(usual), 1e-4 * plan.cost):
            found[name] = "the same"
        else:
            found[name] = "more" if more > 0 else "less"
    return found


def _names(settings: Settings, chosen: np.ndarray) -> list[str]:
    return [name for name, is_chosen in zip(settings.programmes, chosen, strict=True) if is_chosen]
