"""The tables of a funding request: who pays, what is lacking, and what will be counted."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from hivjax.comparing import Interval
from hivjax.funding import payers
from hivjax.funding.baseline import Baseline
from hivjax.funding.changes import scheduled
from hivjax.funding.outcomes import SERVED
from hivjax.funding.programmes import Change
from hivjax.funding.targets import MEASURES

_SHARES = ("aware", "art_among_aware", "suppression_on_art")


def payer_years(baseline: Baseline, usual: np.ndarray, spending: np.ndarray) -> pd.DataFrame:
    """`usual` is each payer's money by (year, payer, programme), if it were spread as today."""
    settings = baseline.settings
    may_fund = payers.eligibility(settings)
    years = zip(usual, spending, strict=True)
    paid = np.array([payers.attributed(each, may_fund, money) for each, money in years])
    axes = settings.calendar, settings.payer_names, settings.programmes
    index = pd.MultiIndex.from_product(axes, names=["year", "payer", "programme"])
    return pd.DataFrame({"spending": paid.ravel()}, index).reset_index()


def payer_money(baseline: Baseline, usual: np.ndarray) -> dict[str, list[float]]:
    """What each payer has in each year, whether or not it is spent."""
    return dict(zip(baseline.settings.payer_names, usual.sum(axis=2).T.tolist(), strict=True))


def gaps(baseline: Baseline, spending: np.ndarray, treatment: np.ndarray) -> pd.DataFrame:
    """The need is the cost of `target_coverage`, or else of today's before any past change.

    Args:
        treatment: By year and programme, what ART for all who seek it would cost under `spending`.
    """
    settings = baseline.settings
    aims = [
        Change(programme=name, coverage=one.target_coverage, since=one.first_year)
        for name, one in settings.programmes.items()
        if one.target_coverage is not None
    ]
    schedule = scheduled(baseline.restored, aims)
    need = np.where(baseline.treats & ~schedule.is_given, treatment, schedule.spending)
    gap = np.where(need - spending > 1e-5 * need, need - spending, 0)
    axes = settings.calendar, settings.programmes
    index = pd.MultiIndex.from_product(axes, names=["year", "programme"])
    columns = {"need": need.ravel(), "spending": spending.ravel(), "gap": gap.ravel()}
    return pd.DataFrame(columns, index).reset_index()


def counted_outputs(baseline: Baseline) -> dict[str, str]:
    """By group, the outcome that counts its patients."""
    groups = baseline.epidemic.present(baseline.epidemic.model.counted_groups)
    return {"all": "patients"} | {name: f"patients.{strata}" for name, strata in groups.items()}


def performance_framework(baseline: Baseline, outcomes: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """`outcomes` are by (draw, year), and include the `counted_outputs`."""
    paths = {("on_art", group): outcomes[key] for group, key in counted_outputs(baseline).items()}
    paths |= {(name, "all"): outcomes[name] for name in (*SERVED, "infections", "deaths")}
    for name in _SHARES:
        part, whole = MEASURES[name]
        paths[name, "all"] = outcomes[part] / outcomes[str(whole)].clip(1e-9)
    tables = (
        pd.DataFrame(
            {
                "indicator": indicator,
                "group": group,
                "year": baseline.settings.calendar,
                **Interval.of(path)._asdict(),
            }
        )
        for (indicator, group), path in paths.items()
    )
    return pd.concat(tables, ignore_index=True)
