"""Simple rules that spend a budget with no optimiser, such as "women first"."""

from dataclasses import replace

import numpy as np

from hivjax.allocation.layout import Layout
from hivjax.allocation.outcome import Outcome
from hivjax.allocation.planner import Case, Planner

# With more groups or regions than this, a rule for each would be a search of its own.
_MOST_RULES_OF_A_KIND = 8


def families(groups: tuple[str, ...]) -> dict[str, list[str]]:
    """Groups named like `urban_women`, gathered by sex and then by region."""
    found: dict[str, list[str]] = {}
    for part in (2, 0):
        kind: dict[str, list[str]] = {}
        for group in groups:
            kind.setdefault(group.rpartition("_")[part], []).append(group)
        if 1 < len(kind) <= _MOST_RULES_OF_A_KIND:
            found |= kind
    return found


def favourites(layout: Layout) -> dict[str, np.ndarray]:
    """For each rule, the controls that it serves first."""
    parts = [name.split(".") for name in layout.controls]
    labels = {p.name: [p.parameter] for p in layout.programmes}
    if len(layout.groups) <= _MOST_RULES_OF_A_KIND:
        labels |= {group: [group] for group in layout.groups}
    rules = {"everyone_alike": np.ones(len(parts), bool)}
    for name, wanted in (labels | families(layout.groups)).items():
        served = np.array([not set(wanted).isdisjoint(control) for control in parts])
        if served.any() and not any((served == other).all() for other in rules.values()):
            rules[name] = served
    return rules


def follow_rules(planner: Planner, case: Case) -> dict[str, Outcome]:
    """Each rule at its best level, within the budget but blind to requirements.

    The level is the same in every period, unless it has yearly caps to follow.
    """
    case, rules = replace(case, requirements=()), favourites(planner.layout)
    ends = [planner.between(0), planner.between(1)]
    shared = replace(
        planner.question(case, planner.limits(case), [], ends),
        ties=np.indices(planner.layout.shape)[0] * np.isfinite(case.caps.yearly).any(),
    )
    questions = [
        replace(shared, waiting=~served, starts=[planner.between(0.2 * served)])
        for served in rules.values()
    ]
    answers = planner.engine.solve(questions, "Following simple rules")
    return {
        name: planner.outcome(case, answer.plans[0])
        for name, answer in zip(rules, answers, strict=True)
    }
