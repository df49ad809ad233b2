"""The flags of `hivjax optimize` as settings of a country's planner."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from hivjax import limits
from hivjax.cli import options
from hivjax.errors import InputError, unknown_name
from hivjax.json_types import Json

_SAME = (
    "donor",
    "max_change",
    "no_group_worse_off",
    "discount",
    "seed",
    "solver",
    "optimiser",
    "request_payer",
)
_PAST = re.compile(r"(?P<name>[^=]+)=(?P<level>[^@]+)@(?P<since>[^:]+)(?::(?P<months>.+))?")


def settings_of(given: Mapping[str, Any], study: Mapping[str, Any]) -> Json:
    """What the `given` arguments change in a study's `[funding]` section."""
    changes = {name: given[name] for name in _SAME if name in given}
    rate = given.get("objective_discount")
    discount = options.read("--discount", "share", changes.get("discount", str(rate or 0)))
    if rate is not None:
        changes["discount"] = discount
    if rate not in (None, discount):
        raise InputError("Costs and DALYs share one discount rate here. Give --discount alone.")
    if "years" in given:
        changes["years"] = limits.count("--years", given["years"])
    if "since" in given:
        changes["start"] = limits.count("--from", given["since"])
    if changes.keys() & {"years", "start"}:
        changes["what_if"] = {}
    if "draws" in given:
        count = limits.count("--draws", given["draws"], 2)
        own = min(study["draws"], count // 2)
        changes |= {"draws": own, "held_out_draws": count - own}
    if terms := given.get("objective"):
        changes["objective"] = ";".join(terms)
    if {"budget", "yearly_budget"} & given.keys():
        caps = options.yearly_budgets(given.get("yearly_budget"))
        changes |= {"budget": caps.get("", caps or None), "total_budget": given.get("budget")}
        changes |= {"relative": given.get("relative", False), "donor": given.get("donor")}
    elif given.get("relative"):
        raise InputError("--relative goes with --budget or --yearly-budget. Give one.")
    if given.get("may_cut"):
        changes["targets_may_cut"] = True
    if given.get("any_move"):
        changes["steady"] = False
    if "past" in given:
        changes["past_changes"] = [*study.get("past_changes", ()), *_past(given["past"])]
    if {"payer", "payer_growth", "may_fund"} & given.keys():
        changes["payers"] = _payers(given, study.get("payers", {}))
    return changes | {"programmes": _programmes(given, study["programmes"])}


def _past(texts: Iterable[str]) -> Iterator[Json]:
    for text in texts:
        if not (parts := _PAST.fullmatch(text)):
            raise InputError(
                f"Cannot read --past '{text}'. Write it like circumcision=35%@2025, or "
                "art=90%@2025:3 for three months."
            )
        level = "relative" if parts["level"].strip() == "0" else "spending"
        change = {"programme": parts["name"].strip(), level: parts["level"]}
        yield change | {"since": parts["since"], "months": parts["months"]}


def _payers(given: Mapping[str, Any], study: Mapping[str, Json]) -> dict[str, Json]:
    """The study's payers, with each flag in place of that payer's own key."""
    from hivjax.data.formats.text import fold

    payers = {name: dict(keys) for name, keys in study.items()}

    def of(flag: str, name: str) -> Json:
        if not name:
            raise InputError(f"{flag} needs a payer's name, as in {flag} pepfar=...")
        name = next((known for known in payers if fold(known) == fold(name)), name)
        return payers.setdefault(name, {})

    budgets: dict[str, Json] = {}
    for key, text in options.named_texts("--payer", given.get("payer")).items():
        name, _, year = key.partition("@")
        name = next((known for known in budgets if fold(known) == fold(name)), name)
        budgets.setdefault(name, {})[year] = text
    for name, by_year in budgets.items():
        if "" in by_year and len(by_year) > 1:
            raise InputError(f"Give --payer {name} once without a year, or each time with one.")
        of("--payer", name)["budget"] = by_year.get("", by_year)
    for argument, key in (("payer_growth", "growth"), ("may_fund", "may_fund")):
        flag = options.flag(argument)
        for name, text in options.named_texts(flag, given.get(argument)).items():
            of(flag, name)[key] = text
    return payers


def _programmes(given: Mapping[str, Any], known: Iterable[str]) -> dict[str, Json]:
    changed: dict[str, Json] = {name: {} for name in known}

    def of(name: str) -> Json:
        alike = (known for known in changed if known.casefold() == name.casefold())
        name = name if name in changed else next(alike, name)
        if name not in changed:
            raise unknown_name("programme", name, changed)
        return changed[name]

    for name, cost in options.named_texts("--unit-cost", given.get("unit_cost")).items():
        of(name or "art")["unit_cost"] = cost
    for name, text in options.named_texts("--bound", given.get("bound")).items():
        ends = text.split(",")
        if len(ends) != 2:
            raise InputError(
                f"--bound needs the least and most money a year, as in {name or 'testing'}=0,5m, "
                "or shares of today's, as in 80%,150%."
            )
        of(name)["least"] = None if ends[0].strip() == "0" else ends[0]
        of(name)["most"] = None if ends[1].strip() == "inf" else ends[1]
    for key, text in options.named_texts("--programme", given.get("programme")).items():
        name, _, key = key.partition(".")
        if not key:
            raise InputError("--programme needs a name, a key and a value, as in art.people=1.3m.")
        is_new = any(x.startswith(f"{name}.service=") for x in given["programme"])
        (changed.setdefault(name, {}) if is_new else of(name))[key] = text
    if "protect" in given:
        for keys in changed.values():
            keys["protected"] = False
        for name in set(given["protect"]) - {"none", "None"}:
            of(name)["protected"] = True
    return changed
