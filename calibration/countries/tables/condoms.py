"""Each country's share of paid acts with a condom.

Surveys ask about the last act, which overstates the share of all acts. So a country's reported use
only scales Malawi's share of acts, which is the default in programmes.toml.
"""

from pathlib import Path

import pandas as pd

from calibration.countries.tables.common import read, two_figures

MALAWI_PAID = 0.68
# From coverage to saturation, as in the defaults.
HEADROOM = 0.07
# Many sex workers report over 95%, which is not credible for all acts.
MAX_PAID = 0.85

Keys = dict[str, float | str]


def condoms(source: Path, iso3: str) -> dict[str, Keys]:
    """The keys of condoms for sex work, if the country has reported their use."""
    paid = _latest(read(source / "behaviour/condom_use.csv"), "sex_workers")
    if iso3 not in paid.index:
        return {}
    odds = _odds(MALAWI_PAID) * _odds(paid.share[iso3]) / _odds(paid.share["MWI"])
    coverage = two_figures(min(odds / (1 + odds), MAX_PAID))
    why = (
        f"Assumed: Malawi's share of paid acts (Goals ARM), scaled in odds, to {MAX_PAID:.0%} "
        f"at most, by sex workers' reported use at last sex, {_compared(paid, iso3)}"
    )
    saturation = round(coverage + HEADROOM, 2)
    return {
        "sex_work_condoms": {"coverage": coverage, "coverage_source": why, "saturation": saturation}
    }


def _latest(reports: pd.DataFrame, group: str) -> pd.DataFrame:
    """By country, the last year in which every sex of the group reported, and their mean share."""
    rows = reports[reports.group == group]
    by_sex = rows.pivot_table("condom_at_last_sex", ["iso3", "year"], "sex").dropna()
    return by_sex.mean(axis=1).rename("share").reset_index().groupby("iso3").last()


def _compared(latest: pd.DataFrame, iso3: str) -> str:
    own = f"{latest.share[iso3]:.0%} in {latest.year[iso3]}"
    if iso3 == "MWI":
        return f"{own} (UNAIDS)"
    return f"{own} against Malawi's {latest.share['MWI']:.0%} (UNAIDS)"


def _odds(share: float) -> float:
    return share / (1 - share)
