"""Each payer's money, the limits that earmarks set, and who pays for what."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from hivjax.data.parsing.units import Multiple
from hivjax.funding.baseline import Baseline
from hivjax.funding.programmes import Payer
from hivjax.funding.settings import Settings

# The weight of a programme that a payer may fund and does not today, beside one that it does.
_RELUCTANCE = 1e-3
_FITTING_ROUNDS = 300
_ROUNDING = 1e-9


class Pools(NamedTuple):
    """Sets of programmes, and the most that each set may spend. The first holds them all.

    Attributes:
        members: By (pool, programme), 1 or 0.
        caps: By (year, pool); infinite where there is none.
    """

    members: np.ndarray
    caps: np.ndarray

    @classmethod
    def of(cls, caps: np.ndarray, money: np.ndarray, may_fund: np.ndarray) -> "Pools":
        """Spending can be paid for just if no set of programmes outruns those who may fund it.

        That is Hall's condition, and only the sets that some payers alone may fund can bind.

        Args:
            caps: By year, on all programmes together.
            money: By (year, payer).
            may_fund: By (payer, programme).
        """
        kinds = np.unique(may_fund[~may_fund.all(axis=1)], axis=0)
        chosen = np.array([*itertools.product((False, True), repeat=len(kinds))], bool)
        members = np.unique(chosen @ kinds == 0, axis=0)
        members = members[members.any(axis=1) & ~members.all(axis=1)]
        limits = money @ (may_fund @ members.T)
        everything = np.ones(may_fund.shape[1])
        return cls(np.vstack([everything, members]), np.column_stack([caps, limits]))

    def reached(self, year: int, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """By programme, how far from `low` towards `high` it can go, from 0 to 1.

        All rise alike, and each stops when a pool that it is in is full (max-min fairness).
        """
        shares = np.zeros(len(low))
        steps = (high - low).clip(0)
        is_rising = np.ones(len(low), bool)
        level = 0.0
        while is_rising.any() and level < 1:
            spare = (self.caps[year] - self.members @ (low + shares * steps)).clip(0)
            pace = self.members @ (is_rising * steps)
            further = np.divide(spare, pace, out=np.full(len(pace), np.inf), where=pace > 0)
            level = min(level + further.min(), 1.0)
            shares[is_rising] = level
            is_rising &= self.members[further.argmin()] == 0
        return shares

    def reached_by_year(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """`reached`, with all three by (year, programme)."""
        return np.array([self.reached(year, low[year], high[year]) for year in range(len(low))])


def eligibility(settings: Settings) -> np.ndarray:
    """By (payer, programme), whether it may fund it."""
    names = settings.programmes
    return np.array(
        [[settings.may_fund(payer, x) for x in names] for payer in settings.payer_names]
    )


def todays_shares(settings: Settings) -> np.ndarray:
    """By (payer, programme). The government pays whatever the donors do not."""
    each = [settings.donors | one.donors for one in settings.programmes.values()]
    shares = np.array([[one.get(payer, 0.0) for one in each] for payer in settings.payer_names])
    shares[len(settings.todays_payers) - 1] += (1 - shares.sum(axis=0)).clip(0)
    return shares


def as_usual(baseline: Baseline) -> np.ndarray:
    """By (year, payer, programme), each payer's money if it is spread as it is today.

    A new payer follows all of today's spending. Earmarks are left aside.
    """
    settings = baseline.settings
    today = baseline.todays_money[:, None] * todays_shares(settings)
    if not settings.payers:
        return today
    payers = (settings.payers.get(name, Payer()) for name in settings.payer_names)
    paths = zip(payers, today.sum(axis=2).T, strict=True)
    money = np.column_stack([_money(payer, path, settings.start) for payer, path in paths])

    weights = np.where(today.any(axis=2, keepdims=True), today, baseline.todays_money[:, None])
    return money[..., None] * weights / weights.sum(axis=2, keepdims=True).clip(1e-300)


def _money(payer: Payer, today: np.ndarray, start: int) -> np.ndarray:
    """By year. With growth g, each figure is its own year's money × (1 + g) to the years since."""
    money = np.zeros(len(today))
    for year, amount in payer.budget_by_year(start).items():
        later = today[year - start :]
        path = amount.times * later if isinstance(amount, Multiple) else np.full(len(later), amount)
        if payer.growth is not None:
            path = path[0] * (1 + payer.growth) ** np.arange(len(later))
        money[year - start :] = path
    return money


def attributed(usual: np.ndarray, may_fund: np.ndarray, spending: np.ndarray) -> np.ndarray:
    """By (payer, programme), who pays for one year's `spending`, as nearly as can be as `usual`.

    That is iterative proportional fitting. With no yearly cap, all payers' money grows alike.
    """
    whole = spending.sum()
    if not whole:
        return 0 * usual
    money = usual.sum(axis=1) / min(usual.sum(), whole)
    wanted = spending / whole
    weights = may_fund * (usual / whole + _RELUCTANCE * np.outer(money, wanted))
    by_payer = np.ones(len(money))
    for _ in range(_FITTING_ROUNDS):
        by_programme = wanted / (by_payer @ weights).clip(1e-100)
        paid = by_payer[:, None] * weights * by_programme
        by_payer = np.minimum(money / (weights @ by_programme).clip(1e-100), 1)
    if (paid.sum(axis=1) > money + _ROUNDING).any():
        paid = _within_budgets(paid, may_fund, money)
    return whole * paid


def _within_budgets(paid: np.ndarray, may_fund: np.ndarray, money: np.ndarray) -> np.ndarray:
    """The fewest transfers between payers after which none pays more than its money.

    The linear program's variables are what each gains and loses by programme, and any overspending.
    """
    payers, programmes = paid.shape
    of_payer = sparse.kron(sparse.eye(payers), np.ones((1, programmes)))
    of_programme = sparse.kron(np.ones((1, payers)), sparse.eye(programmes))
    most = np.concatenate([np.where(may_fund, np.inf, 0).ravel(), paid.ravel(), [np.inf] * payers])
    found = linprog(
        np.append(np.ones(2 * paid.size), np.full(payers, 4.0 * payers)),
        A_ub=sparse.hstack([of_payer, -of_payer, -sparse.eye(payers)]),
        b_ub=money - paid.sum(axis=1),
        A_eq=sparse.hstack([of_programme, -of_programme, sparse.csr_array((programmes, payers))]),
        b_eq=np.zeros(programmes),
        bounds=np.column_stack([0 * np.arange(len(most)), most]),
        options={"primal_feasibility_tolerance": 1e-10},
    )
    gained, lost = found.x[: 2 * paid.size].reshape(2, *paid.shape)
    return (paid + gained - lost).clip(0)
