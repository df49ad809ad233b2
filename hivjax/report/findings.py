"""The finding in plain words. Every sentence is computed from the results."""

from typing import Any

import numpy as np

from hivjax.report.results import Results
from hivjax.report.tables import controls
from hivjax.report.wording import interval, label, listing, number, percent

# Smaller changes than these are not worth a sentence.
RATE_CHANGE, COVERAGE_FALL = 0.1, 0.05


def findings(results: Results) -> list[str]:
    """A short paragraph each on the epidemic, the best plan, its drawback and the simple rules."""
    paragraphs = [_epidemic(results)]
    if results.allocation:
        optimum = results.allocation["optimum"]
        paragraphs += [
            _best_plan(optimum, results.currency),
            _drawbacks(optimum),
            _rules(results.allocation["rules"]),
        ]
    return [text for text in paragraphs if text]


def _epidemic(results: Results) -> str:
    if not results.projection:
        return "The model is fitted, and its projection is not finished. Run the study again."
    now, fit = results.projection["now"], results.posterior.fit
    text = (
        f"In {now:g}, the model puts prevalence among {results.manifest['people']} at "
        f"{interval(results.at('prevalence', now), percent)}, which is "
        f"{interval(results.at('plhiv', now))} people, with "
        f"{interval(results.at('new_infections', now))} new infections a year."
    )
    if (coverage := results.at("art_coverage", now))["upper"] > 0:
        text += f" Treatment reaches {interval(coverage, percent)} of those with HIV."
    if (last := fit[fit["use"] == "fit"]["year"].max()) < now:
        text += f" The latest data are from {int(last)}, so this is a projection."
    return text


def _best_plan(optimum: dict[str, Any], currency: str) -> str:
    before, time = optimum["status_quo"]["held_out"], optimum["paths"]["time"]
    averted, cost = optimum["averted"]["infections"], optimum["cost"]
    usual = optimum["status_quo"]["cost"]
    text = (
        f"If nothing changes, there will be {interval(before['infections'])} infections from "
        f"{time[0]:g} to {time[-1]:g}, at a cost of {currency}{number(usual)}. "
        f"The best plan found costs {currency}{number(cost)} and "
        f"{_change(averted, 'averts', 'adds')} infections"
    )
    if before["infections"]["mean"] > 0:
        text += f", {percent(abs(averted['mean']) / before['infections']['mean'])} of them"
    text += (
        f". It does better than the status quo in {optimum['probability_beats_status_quo']:.0%} "
        f"of {optimum['draws']['held_out']} posterior draws that it was not tuned on."
    )
    rates = controls(optimum).groupby("control", sort=False)[["rate", "status_quo_rate"]].mean()
    ours, theirs = rates["rate"], rates["status_quo_rate"]
    moves = {
        "raises": ours > theirs * (1 + RATE_CHANGE),
        "lowers": ours < theirs * (1 - RATE_CHANGE),
    }
    changes = [
        f"{verb} uptake for {listing(label(name).lower() for name in rates.index[moved])}"
        for verb, moved in moves.items()
        if moved.any()
    ]
    return f"{text} It {', and '.join(changes)}." if changes else text


def _drawbacks(optimum: dict[str, Any]) -> str:
    """What a plan that minds only its objective does to those whom it passes over."""
    before, after = (plan["final_coverage"] for plan in (optimum["status_quo"], optimum))
    falls = [
        f"{percent(after[name]['mean'])} among {label(name).lower()} (in place of "
        f"{percent(before[name]['mean'])})"
        for name in after
        if "." in name and after[name]["mean"] < before[name]["mean"] - COVERAGE_FALL
    ]
    text = f"The plan {_change(optimum['averted']['deaths'], 'averts', 'adds')} HIV deaths."
    if falls:
        text += (
            f" Nobody is taken off treatment, but by the end coverage is {listing(falls)}. "
            "Whether that is acceptable is not a question that the model can answer."
        )
    return text


def _rules(comparison: dict[str, Any]) -> str:
    rules = [r for r in comparison["rows"] if r["name"] != "status_quo" and not r["refused"]]
    if not (rules := [rule for rule in rules if rule["feasible"]]):
        return ""
    best = rules[int(np.argmin([rule["extra"]["objective"]["mean"] for rule in rules]))]
    text = (
        f"Of {len(rules)} simple rules within the same budget, the best is "
        f"“{rule_name(best['name']).lower()}”, which {_against_plan(best)}."
    )
    for rule in rules:
        if rule["name"] == "urban_women" and rule is not best:
            text += f" “Urban women first”, Abuelezam's (2009) advice, {_against_plan(rule)}."
    return text


def rule_name(name: str) -> str:
    return label(name) + ("" if name in ("status_quo", "everyone_alike") else " first")


def _against_plan(rule: dict[str, Any]) -> str:
    change = _change(rule["extra"]["infections"], "adds", "averts")
    return f"{change} infections compared with the best plan"


def _change(found: dict[str, float], if_positive: str, if_negative: str) -> str:
    if found["mean"] >= 0:
        return f"{if_positive} {interval(found)}"
    negated = {"mean": -found["mean"], "lower": -found["upper"], "upper": -found["lower"]}
    return f"{if_negative} {interval(negated)}"
