"""A plan of rates in plain words. Every figure in a sentence is a median."""

from collections.abc import Mapping

from hivjax.core import Programme
from hivjax.report.futures import Answer
from hivjax.report.results import Results
from hivjax.report.wording import (
    change,
    date,
    effect,
    interval,
    listing,
    loss,
    lower,
    number,
    percent,
    plan_name,
)

# Smaller changes than these are not worth a sentence.
RATE_CHANGE = 0.1
COVERAGE_FALL = 0.05
# Beyond this many groups, a sentence counts them and leaves their names to the table.
LONGEST_LIST = 6


def rates_findings(results: Results, answers: Answer) -> list[str]:
    """The plan and who loses by it, what it changes, and its rivals."""
    optimum = answers["optimum"]
    return [
        f"{_plan(results, optimum)} {who_loses(results, optimum)}".strip(),
        _changes(results, optimum),
        price_of_no_group_worse_off(results),
        _rules(results, answers["rules"], lower(plan_name(optimum))),
    ]


def who_loses(results: Results, plan: Answer) -> str:
    if "averted_by_group" not in plan:
        has_groups = results.projection and results.projection["groups"]
        unknown = (
            "Whether any group is worse off is not known, since this run did not store outcomes "
            "by group. To find out, delete its allocation.json and run the study again."
        )
        return unknown if has_groups else ""
    # `worse_off` goes by the mean. Where rare large gains lift that, most draws may still lose.
    mostly = [
        f"{_more(results, averted, harm)} among {lower(results.heading(group))}"
        for group, harms in plan["averted_by_group"].items()
        for harm, averted in harms.items()
        if averted["median"] <= -1 and harm not in plan["worse_off"].get(group, ())
    ]
    if plan["worse_off"]:
        text = f"The plan leaves {_losses(results, plan)}."
        joint = "In the median there are also"
    else:
        text = "No group's expected infections or deaths rise."
        joint = "But in the median there are"
    if mostly:
        return f"{text} {joint} {listing(mostly)}."
    return text if plan["worse_off"] or len(plan["averted_by_group"]) > 1 else ""


def price_of_no_group_worse_off(results: Results) -> str:
    comparison = results.allocation and results.allocation.get("no_group_worse_off")
    if not comparison or comparison["rows"][0]["refused"]:
        return ""
    free = results.unconstrained
    extra = comparison["rows"][0]["extra"]
    text = "The study requires that no group's expected deaths rise."
    if not free:
        return f"{text} That costs nothing here: a plan without the limit keeps to it too."
    text += (
        f" That has a price. Compared with this plan, one without the limit "
        f"{effect(extra, _deaths(results), 'averts a further')}. "
        f"But against the status quo it leaves {_losses(results, free)}."
    )
    return text if free["evidence"]["converged"] else f"{text} Its search has not converged."


def _plan(results: Results, plan: Answer) -> str:
    before = plan["status_quo"]["held_out"]["infections"]
    time = plan["paths"]["time"]
    averted = plan["averted"]
    text = "" if plan["evidence"]["converged"] else "The search for a plan has not converged. "
    text += (
        f"From {date(time[0])} to {time[-1]:g}, {lower(plan_name(plan))} found "
        f"{effect(averted, _deaths(results))}. If nothing changes, "
        f"there will be {interval(before)} infections."
    )
    return f"{text} Figures are medians, with 95% intervals."


def _losses(results: Results, plan: Answer) -> str:
    """Such as "rural women worse off, with 28,000 (9,000 to 60,000) more HIV deaths"."""
    losses = {
        "people as a whole" if group == "all" else lower(results.heading(group)): listing(
            _more(results, plan["averted_by_group"][group][harm], harm) for harm in harms
        )
        for group, harms in plan["worse_off"].items()
    }
    if len(losses) > LONGEST_LIST:
        return f"{len(losses)} groups worse off than under the status quo: {listing(losses)}"
    return "; and ".join(f"{who} worse off, with {what}" for who, what in losses.items())


def _more(results: Results, averted: Mapping[str, float], harm: str) -> str:
    return loss(averted, _deaths(results) if harm == "deaths" else harm)


def _changes(results: Results, plan: Answer) -> str:
    text = (
        f"The plan's expected cost is {results.money(plan['cost'])}, against "
        f"{results.money(plan['status_quo']['cost'])} for the status quo. It does better than the "
        f"status quo in {plan['probability_beats_status_quo']:.0%} of the futures that it was not "
        "tuned on."
    )
    if not results.study["plan"]["objective"]["infections"]:
        text += "".join(
            f" {line}" for line in plan["assumptions"] if line.startswith("The objective")
        )
        gain = change(plan["averted"]["objective"], "lowers it by", "raises it by", number)
        text += f" The plan {gain}."
    for programme in results.programmes:
        text += _moves(results, plan, programme) + _falls(results, plan, programme)
    return text


def _moves(results: Results, plan: Answer, programme: Programme) -> str:
    table = results.controls(plan, plan["status_quo"])
    own = table[table["programme"] == programme.name]
    rates = own.groupby("group", sort=False)[["rate", "status_quo_rate"]].mean()
    ours = rates["rate"]
    theirs = rates["status_quo_rate"]
    moves = {
        "raises": rates.index[(ours > theirs * (1 + RATE_CHANGE)) & (ours > 1e-6)],
        "lowers": rates.index[ours < theirs * (1 - RATE_CHANGE)],
    }
    uptake = f"uptake of {lower(results.heading(programme.name))}"
    clauses: list[str] = []
    for verb, groups in moves.items():
        if len(groups):
            names = [lower(results.heading(group)) for group in groups]
            whom = listing(names) if len(names) <= LONGEST_LIST else f"{len(names)} groups"
            whom = "every group" if len(names) == len(rates) > 1 else whom
            clauses.append(f"{verb} {'it' if clauses else uptake}{f' for {whom}' if whom else ''}")
    return f" It {', and '.join(clauses)}." if clauses else ""


def _falls(results: Results, plan: Answer, programme: Programme) -> str:
    """What a plan does to the coverage of those whom it passes over."""
    before = plan["status_quo"]["final_coverage"]
    after = plan["final_coverage"]
    own = [name for name in after if name.partition(".")[0] == programme.coverage]
    fallen = [
        name
        for name in own[1:] or own
        if after[name]["median"]
        < before[name]["median"] - min(COVERAGE_FALL, before[name]["median"] / 2)
    ]
    falls = [
        percent(after[name]["median"])
        + (f" among {lower(results.heading(name.partition('.')[2]))}" if "." in name else "")
        + f" (in place of {percent(before[name]['median'])})"
        for name in (own[:1] if fallen and fallen == own[1:] else fallen)  # The total, if in all.
    ]
    if not (falls and programme.coverage):
        return ""
    coverage = lower(results.label(programme.coverage).label)
    if len(falls) > LONGEST_LIST:
        return f" By the end, {coverage} is lower in {len(falls)} groups."
    return f" By the end, {coverage} is {listing(falls)}."


def _rules(results: Results, comparison: Answer, plan: str) -> str:
    def against_plan(rule: Answer) -> str:
        extra = change(rule["extra"]["infections"], "adds", "averts a further")
        text = f"{extra} infections compared with {plan}"
        if rule.get("worse_off"):
            return f"{text}, and leaves {results.losers(rule)} worse off than the status quo does"
        return text if rule["feasible"] else f"{text}, and breaks one of the study's limits"

    rules = [r for r in comparison["rows"] if r["name"] != "status_quo" and not r["refused"]]
    allowed = [rule for rule in rules if rule["feasible"]]
    sentences = []
    best = min(
        allowed or rules, key=lambda rule: rule["extra"]["objective"]["median"], default=None
    )
    if best and allowed:
        sentences.append(
            f"Of the simple rules that keep to the same budget and limits ({len(allowed)} of "
            f"{len(rules)}), the best is “{lower(results.rule_name(best['name']))}”, which "
            f"{against_plan(best)}."
        )
    elif best:
        sentences.append(
            f"None of {len(rules)} simple rules keeps to the study's limits. The best of them, "
            f"“{lower(results.rule_name(best['name']))}”, {against_plan(best)}."
        )
    published = results.manifest.get("published_rules", {})
    sentences += [
        f"“{results.rule_name(rule['name'])}”, {published[rule['name']]}, {against_plan(rule)}."
        for rule in rules
        if rule["name"] in published and rule is not best
    ]
    return " ".join(sentences)


def _deaths(results: Results) -> str:
    return lower(results.label("hiv_deaths").label)
