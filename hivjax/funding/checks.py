"""What can be known to be wrong with a plan's settings, or doubted, before anything is solved."""

import difflib
from collections.abc import Iterable, Iterator

from hivjax import limits
from hivjax.data.formats.text import fold
from hivjax.data.parsing.units import Multiple, as_percent, as_percent_of_today
from hivjax.funding.fields import MAX_MULTIPLE
from hivjax.funding.programmes import EVERY_PROGRAMME, NO_EFFECT, Change, ProgrammeSection
from hivjax.funding.settings import GOVERNMENT, TOTAL_ALONE, Settings
from hivjax.section import Keys, Mistake
from hivjax.text import listing

# From this multiple of today's on, a budget is more likely money.
MAX_PERCENT = 100.0
# Additions come to at most so many times a plan's cost.
MAX_ABOVE = 2.0
# A budget below this share of today's is doubted, as is a sum this many times all that is spent.
MIN_SHARE_OF_TODAY = 0.02
MAX_TIMES_REPORTED = 2.0
# So is a payer's money that is this many times more or less than it pays today.
MAX_PAYERS_CHANGE = 4.0
# Fewer people than this were meant as thousands or millions.
MIN_PEOPLE = 50
# From these on, a yearly change and an effect are percentages that lack their sign.
MIN_PERCENT_CHANGE = 5.0
MIN_PERCENT_EFFECT = 10.0
# No currency is worth ten dollars.
MIN_EXCHANGE_RATE = 0.1
# In dollars. No programme or budget is as little a year as the first.
MIN_SUM = 1_000.0
MAX_PRICE = 50_000.0
MIN_COST_PER_DALY = 10.0
MAX_COST_PER_DALY = 1e6


def mistakes(settings: Settings) -> Iterator[Mistake]:
    """Figures that are absurd for their unit, and limits that cannot all hold."""
    yield from _in_budgets(settings)
    yield from _in_other_figures(settings)
    yield from _in_programmes(settings)
    yield from _in_payers(settings)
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
                "total_budget does nothing, since the yearly budget already allows less. "
                f"{TOTAL_ALONE}"
            )
    yield from _doubtful_sums(settings)
    yield from doubts_about(settings.locked)
    for name, programme in settings.programmes.items():
        for donor in sorted(programme.donors.keys() - settings.donors.keys()):
            if meant := difflib.get_close_matches(fold(donor), settings.donors, n=1):
                yield f"{name} has a donor of its own, {donor}. Did you mean {meant[0]}?"
    yield from _doubtful_payers(settings)
    for name in settings.programmes:
        if not _can_be_funded(settings, name):
            yield f"No payer may fund {name}, so every plan ends it. Check may_fund."


def _doubtful_payers(settings: Settings) -> Iterator[str]:
    shares = settings.donors | {GOVERNMENT: 1 - sum(settings.donors.values())}
    for name, payer in settings.payers.items():
        if name not in settings.todays_payers:
            today = listing(settings.todays_payers)
            yield f"{name} is a new payer, whose money adds to that of {today}. Check its name."
            continue
        usual = shares.get(name, 0) * (settings.reported_total or 0)
        first = payer.budget_by_year(settings.start)[settings.start]
        if isinstance(first, Multiple) or not (first and usual > 0):
            continue
        if max(first / usual, usual / first) > MAX_PAYERS_CHANGE:
            yield (
                f"{name} has {settings.written(first)} a year, and pays about "
                f"{settings.written(usual)} today. Check its currency, and that it is one year's."
            )


def _doubtful_sums(settings: Settings) -> Iterator[str]:
    if settings.exchange_rate == 1 and not settings.money.is_dollars:
        yield f"At an exchange_rate of 1, dollars only get the name {settings.currency}. Check it."
    if settings.cost_per_daly > MAX_COST_PER_DALY * (settings.money.rate or float("inf")):
        yield (
            f"cost_per_daly is {settings.written(settings.cost_per_daly)}, so ART after the plan "
            "counts for nothing. Check its unit."
        )
    caps = list(settings.caps_by_year.values())
    reported = settings.reported_total or 0.0
    today = 1.0 if settings.relative else reported
    if not settings.donor and any(0 < cap < MIN_SHARE_OF_TODAY * today for cap in caps):
        yield f"A year's budget is under {MIN_SHARE_OF_TODAY:.0%} of today's money. Check its unit."
    for name, programme in settings.programmes.items():
        if programme.most in (0, Multiple(0)) and programme.coverage != 0:
            yield f"The most for {name} is 0, so every plan ends it. For no limit, leave that out."
    largest = max(caps, default=1.0) * (reported if settings.relative else 1.0)
    promised = [(name, one.least) for name, one in settings.programmes.items()]
    promised += [(lock.programme, lock.spending) for lock in settings.locked]
    for name, money in promised:
        if isinstance(money, float) and money > MAX_TIMES_REPORTED * max(largest, reported) > 0:
            yield (
                f"{name} must get {settings.written(money)} a year, which is far more than the "
                "whole budget. Check its unit."
            )


def doubts_about(changes: Iterable[Change]) -> Iterator[str]:
    for change in changes:
        times = change.relative or 0
        if times > MAX_MULTIPLE and _is_typed(times):
            advice = as_percent_of_today(times)
            yield f"{change.programme} gets {times:g} times today's money. {advice}"


def _is_typed(figure: float | None) -> bool:
    """Whether a figure is as round as a typed one. A plan's own sums may be of any size."""
    return bool(figure) and figure == round(figure or 0, 2)


def _least_sum(settings: Settings) -> float:
    return MIN_SUM * (settings.money.rate or 1.0)


def _is_trifle(settings: Settings, money: float | Multiple | None) -> bool:
    return isinstance(money, float) and money < _least_sum(settings) and _is_typed(money)


def _probably_meant(settings: Settings, money: float, as_multiple: bool = True) -> str:
    """The refusal of a trifle."""
    text = f"{settings.written(money)} is too little to be meant as money."
    if money >= MIN_SUM:
        return f"{text} If it is in dollars, write US${money:,.0f}."
    if as_multiple:
        text += f" {as_percent_of_today(money if money > MAX_MULTIPLE else 100 * money)}"
    return f"{text} For millions, write {money:g}m."


def _in_budgets(settings: Settings) -> Iterator[Mistake]:
    budgets: dict[Keys, float] = {("total_budget",): settings.total_budget or 0.0}
    if isinstance(settings.budget, dict):
        budgets |= {("budget", year): cap for year, cap in settings.budget.items()}
    else:
        budgets |= {("budget",): settings.budget or 0.0}
    for keys, cap in budgets.items():
        if settings.relative and cap > MAX_PERCENT:
            text = (
                f"{cap:,.0f} times today's looks like money. If it is, set relative to false. If "
                "it is a percentage, write it with %."
            )
            yield Mistake(keys, text)
        elif settings.relative and cap > MAX_MULTIPLE and _is_typed(cap):
            yield Mistake(keys, f"no budget is {cap:g} times today's. {as_percent(cap)}")
        elif not settings.relative and 0 < cap < _least_sum(settings):
            yield Mistake(keys, _trifling_budget(settings, cap))


def _trifling_budget(settings: Settings, cap: float) -> str:
    if (settings.total_budget or 0) >= _least_sum(settings):
        return f"total_budget is money, so this must be money too, and not {cap:g}. {TOTAL_ALONE}"
    advice = "On the command line, --relative makes it a multiple too."
    return f"{_probably_meant(settings, cap)} {advice}"


def _in_other_figures(settings: Settings) -> Iterator[Mistake]:
    if (change := settings.max_change or 0) >= MIN_PERCENT_CHANGE:
        text = f"a change of {change:g} times a year is no limit. {as_percent(change)}"
        yield Mistake(("max_change",), text)
    if isinstance(settings.above, Multiple) and not 0 < settings.above.times <= MAX_ABOVE:
        times = settings.above.times
        yield Mistake(("above",), f"give a share such as 10%, or money, and not {times:g} times.")
    elif isinstance(settings.above, float) and _is_trifle(settings, settings.above):
        yield Mistake(("above",), _probably_meant(settings, settings.above))
    if (total := settings.reported_total or 0) and total <= 10 * MIN_SUM:
        yield Mistake(("reported_total",), _probably_meant(settings, total, as_multiple=False))
    if (rate := settings.exchange_rate or 1) < MIN_EXCHANGE_RATE:
        text = f"this is {settings.currency} to one dollar, not the reverse. Write {1 / rate:.4g}."
        yield Mistake(("exchange_rate",), text)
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


def _in_payers(settings: Settings) -> Iterator[Mistake]:
    for name, payer in settings.payers.items():
        keys = ("payers", name, "budget")
        for amount in payer.budget_by_year(settings.start).values():
            if isinstance(amount, float) and _is_trifle(settings, amount):
                yield Mistake(keys, _probably_meant(settings, amount))
    earmarks = {frozenset(x.may_fund) for x in settings.payers.values() if x.may_fund}
    if len(earmarks) > limits.EARMARKS:
        text = (
            f"they have {len(earmarks)} different lists of may_fund, and the limit is "
            f"{limits.EARMARKS}. Give small payers the same list."
        )
        yield Mistake(("payers",), text)
    for name, programme in settings.programmes.items():
        if programme.protected and not _can_be_funded(settings, name):
            text = f"{name} is protected, but no payer may fund it. Add it to a payer's may_fund."
            yield Mistake(("payers",), text)


def _can_be_funded(settings: Settings, programme: str) -> bool:
    return any(settings.may_fund(payer, programme) for payer in settings.payer_names)


def _in_programmes(settings: Settings) -> Iterator[Mistake]:
    effective = [one for one in settings.programmes.values() if one.service != NO_EFFECT]
    if all(programme.coverage == 0 for programme in effective):
        yield Mistake(("programmes",), "no programme has any spending today. Add those that exist.")
    labelled: dict[str, str] = {}
    spelt: dict[str, str] = {}
    for name, programme in settings.programmes.items():
        if spelt.setdefault(name.casefold(), name) != name:
            text = f"{spelt[name.casefold()]} is a programme already. Use that name, or another."
            yield Mistake(("programmes", name), text)
        label = programme.label_or(name)
        if labelled.setdefault(label, name) != name:
            yield Mistake(
                ("programmes", name, "label"),
                f"{labelled[label]} has the label '{label}' too, so a report could not tell them "
                "apart. Give each its own.",
            )
        for key, text in _in_programme(settings, programme):
            yield Mistake(("programmes", name, key), text)


def _in_programme(settings: Settings, programme: ProgrammeSection) -> Iterator[tuple[str, str]]:
    for key in ("spending", "least", "most"):
        amount = getattr(programme, key)
        if _is_trifle(settings, amount):
            yield key, _probably_meant(settings, amount, as_multiple=key != "spending")
        if isinstance(amount, Multiple) and amount.times and programme.coverage == 0:
            yield key, "a new programme has no spending today to multiply. Give money."
        if isinstance(amount, Multiple) and _is_beyond_use(programme, amount.times):
            yield key, f"it cannot use {amount} today's money. {as_percent_of_today(amount.times)}"
    if programme.people and programme.people < MIN_PEOPLE:
        yield "people", f"that is too few to be meant. For millions, write {programme.people:g}m."
    if programme.unit_cost and programme.unit_cost > MAX_PRICE * (
        settings.money.rate or float("inf")
    ):
        yield (
            "unit_cost",
            f"no service costs {settings.written(programme.unit_cost)} a person. If that is "
            "another currency, set currency and exchange_rate. If it is a total, it is spending.",
        )
    for key in ("effect", "effect_low", "effect_high"):
        if (effect := getattr(programme, key) or 0) >= MIN_PERCENT_EFFECT:
            yield key, f"no programme changes a rate {effect:g}-fold. {as_percent(effect)}"


def _is_beyond_use(programme: ProgrammeSection | None, times: float) -> bool:
    """Whether a multiple of today's money is absurd. A programme that reaches few can well grow."""
    can_grow = programme and programme.coverage is not None and programme.coverage * times <= 1
    return times > MAX_MULTIPLE and _is_typed(times) and not can_grow


def _in_change(settings: Settings, keys: Keys, change: Change) -> Iterator[Mistake]:
    if _is_trifle(settings, change.spending):
        yield Mistake((*keys, "spending"), _probably_meant(settings, change.spending or 0))
    programme = settings.programmes.get(change.programme)
    times = change.relative or 0
    if _is_beyond_use(programme, times):
        text = f"{change.programme} cannot use {times:g} times today's money."
        yield Mistake((*keys, "relative"), f"{text} {as_percent_of_today(times)}")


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
