"""What can be known to be wrong with a plan's settings, or doubted, before anything is solved."""

import difflib
from collections.abc import Iterable, Iterator

from hivjax import limits
from hivjax.data.formats.text import fold
from hivjax.data.parsing.units import Multiple, as_percent
from hivjax.funding.settings import EVERY_PROGRAMME, Change, Programme, Settings
from hivjax.section import Keys, Mistake

# No programme or budget is so little money a year, and no budget so many times today's.
MAX_TRIFLE = 100.0
MAX_MULTIPLE = 10.0
# From these on, a yearly change and an effect are percentages that lack their sign.
MIN_PERCENT_CHANGE = 5.0
MIN_PERCENT_EFFECT = 10.0
# In dollars.
MAX_PRICE = 50_000.0
MIN_COST_PER_DALY = 10.0


def mistakes(settings: Settings) -> Iterator[Mistake]:
    """Figures that are absurd for their unit, and limits that cannot all hold."""
    yield from _in_budgets(settings)
    yield from _in_other_figures(settings)
    yield from _in_programmes(settings)
    for keys, change in settings.changes():
        yield from _in_change(settings, keys, change)
    for at, lock in enumerate(settings.locked):
        yield from _in_lock(settings, ("locked", at), lock)


def doubts(settings: Settings) -> Iterator[str]:
    """Settings that can hold, but probably do not do what their author meant."""
    caps = list(settings.caps_by_year.values())
    if caps and settings.total_budget is not None:
        most = max(*caps, 1.0) if settings.relative else max(caps) * settings.years
        if settings.total_budget > most:
            yield (
                "total_budget does nothing, since the yearly budget already allows less. To plan "
                "with a total alone, leave budget empty."
            )
    yield from doubts_about(settings.locked)
    for name, programme in settings.programmes.items():
        for donor in sorted(programme.donors.keys() - settings.donors.keys()):
            if meant := difflib.get_close_matches(fold(donor), settings.donors, n=1):
                yield f"{name} has a donor of its own, {donor}. Did you mean {meant[0]}?"


def doubts_about(changes: Iterable[Change]) -> Iterator[str]:
    for change in changes:
        times = change.relative or 0
        if times > MAX_MULTIPLE and _is_typed(times):
            yield f"{change.programme} gets {times:g} times today's money. {as_percent(times)}"


def _is_typed(figure: float | None) -> bool:
    """Whether a figure is as round as a typed one. A plan's own sums may be of any size."""
    return bool(figure) and figure == round(figure or 0, 2)


def _is_trifle(money: float | Multiple | None) -> bool:
    return isinstance(money, float) and money <= MAX_TRIFLE and _is_typed(money)


def _probably_meant(settings: Settings, money: float, as_multiple: bool = True) -> str:
    """The refusal of a trifle."""
    text = f"{settings.written(money)} is too little to be meant as money."
    if as_multiple:
        percent = money if money > MAX_MULTIPLE else 100 * money
        text += f" For {percent:g}% of today's, write {percent:g}% or {percent / 100:g}x."
    return f"{text} For millions, write {money:g}m."


def _in_budgets(settings: Settings) -> Iterator[Mistake]:
    budgets: dict[Keys, float] = {("total_budget",): settings.total_budget or 0.0}
    if isinstance(settings.budget, dict):
        budgets |= {("budget", year): cap for year, cap in settings.budget.items()}
    else:
        budgets |= {("budget",): settings.budget or 0.0}
    for keys, cap in budgets.items():
        if settings.relative and cap > MAX_TRIFLE:
            yield Mistake(
                keys,
                f"{cap:g} times today's looks like money. Write it with its sign, as "
                f"{settings.written(cap)}, or do not make it relative. If it is a percentage, "
                f"write {cap / 100:g}.",
            )
        elif settings.relative and cap > MAX_MULTIPLE and _is_typed(cap):
            yield Mistake(keys, f"no budget is {cap:g} times today's. {as_percent(cap)}")
        elif not settings.relative and 0 < cap <= MAX_TRIFLE:
            advice = "On the command line, --relative makes it a multiple too."
            yield Mistake(keys, f"{_probably_meant(settings, cap)} {advice}")


def _in_other_figures(settings: Settings) -> Iterator[Mistake]:
    if (change := settings.max_change or 0) >= MIN_PERCENT_CHANGE:
        text = f"a change of {change:g} times a year is no limit. {as_percent(change)}"
        yield Mistake(("max_change",), text)
    if (total := settings.reported_total or 0) and total <= 100 * MAX_TRIFLE:
        yield Mistake(("reported_total",), _probably_meant(settings, total, as_multiple=False))
    if settings.cost_per_daly < MIN_COST_PER_DALY * (settings.money.rate or 0):
        yield Mistake(
            ("cost_per_daly",),
            f"{settings.written(settings.cost_per_daly)} is too little for a year of life. Write "
            "it as money, such as US$500, and not as a multiple of income.",
        )
    for key in ("cuts", "targets", "what_if"):
        if (count := len(getattr(settings, key))) > limits.QUESTIONS:
            text = (
                f"there are {count:,}, and the limit is {limits.QUESTIONS}. Use fewer, or a sweep."
            )
            yield Mistake((key,), text)


def _in_programmes(settings: Settings) -> Iterator[Mistake]:
    if all(programme.coverage == 0 for programme in settings.programmes.values()):
        yield Mistake(("programmes",), "no programme has any spending today. Add those that exist.")
    labelled: dict[str, str] = {}
    for name, programme in settings.programmes.items():
        label = programme.label_or(name)
        if labelled.setdefault(label, name) != name:
            yield Mistake(
                ("programmes", name, "label"),
                f"{labelled[label]} has the label '{label}' too, so a report could not tell them "
                "apart. Give each its own.",
            )
        for key, text in _in_programme(settings, programme):
            yield Mistake(("programmes", name, key), text)


def _in_programme(settings: Settings, programme: Programme) -> Iterator[tuple[str, str]]:
    for key in ("spending", "least", "most"):
        amount = getattr(programme, key)
        if _is_trifle(amount):
            yield key, _probably_meant(settings, amount, as_multiple=key != "spending")
        if isinstance(amount, Multiple) and amount.times and programme.coverage == 0:
            yield key, "a new programme has no spending today to multiply. Give money."
    if programme.unit_cost > MAX_PRICE * (settings.money.rate or float("inf")):
        yield (
            "unit_cost",
            f"no service costs {settings.written(programme.unit_cost)} a person. If that is "
            "another currency, set currency and exchange_rate. If it is a total, it is spending.",
        )
    for key in ("effect", "effect_low", "effect_high"):
        if (effect := getattr(programme, key) or 0) >= MIN_PERCENT_EFFECT:
            yield key, f"no programme changes a rate {effect:g}-fold. {as_percent(effect)}"


def _in_change(settings: Settings, keys: Keys, change: Change) -> Iterator[Mistake]:
    if _is_trifle(change.spending):
        yield Mistake((*keys, "spending"), _probably_meant(settings, change.spending or 0))
    programme = settings.programmes.get(change.programme)
    times = change.relative or 0
    # A programme that reaches few people today can well grow manyfold.
    can_grow = programme and programme.coverage is not None and programme.coverage * times <= 1
    if times > MAX_MULTIPLE and _is_typed(times) and not can_grow:
        text = f"{change.programme} cannot use {times:g} times today's money. {as_percent(times)}"
        yield Mistake((*keys, "relative"), text)


def _in_lock(settings: Settings, keys: Keys, lock: Change) -> Iterator[Mistake]:
    if lock.months and lock.months % 12:
        text = "a lock holds for whole years. Give its months as a multiple of 12."
        yield Mistake((*keys, "months"), text)
    if lock.programme == EVERY_PROGRAMME:
        return
    programme = settings.programmes[lock.programme]
    if lock.relative and programme.coverage == 0:
        text = f"{lock.programme} has no spending today to multiply. Give money or a coverage."
        yield Mistake((*keys, "relative"), text)
    is_early = (lock.since or settings.start) < (programme.first_year or 0)
    if is_early and (lock.spending or lock.coverage):
        text = f"{lock.programme} can be bought only from {programme.first_year}. Begin it then."
        yield Mistake((*keys, "since"), text)
    for end, sign in (("least", -1), ("most", 1)):
        limit = getattr(programme, end)
        excess = _excess(lock, limit)
        if sign * excess > 0 and not is_early:
            yield Mistake(keys, lock_against_limit(settings, lock.programme, end))


def _excess(lock: Change, limit: float | Multiple | None) -> float:
    """How far a lock lies above a limit, or 0 if that depends on today's spending."""
    if limit is None or lock.coverage is not None:
        return 0.0
    locked = lock.spending if lock.relative is None else lock.relative
    bound = limit.times if isinstance(limit, Multiple) else limit
    is_alike = isinstance(limit, Multiple) == (lock.relative is not None)
    return (locked or 0) - bound if is_alike or not (locked and bound) else 0.0


def lock_against_limit(settings: Settings, name: str, end: str) -> str:
    limit = settings.written(getattr(settings.programmes[name], end))
    return f"the lock on {name} breaks its {end} of {limit} a year. Change one, or remove it."
