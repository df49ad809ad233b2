"""What the tables of observations share."""

from pathlib import Path

import numpy as np
import pandas as pd

from hivjax.data.observation import COUNTS

COLUMNS = [
    *("year", "indicator", "sex", "age_group", "subpopulation", "value", "bound", "lower"),
    *("upper", "se", "n", "design_effect", "unit", "kind", "use", "source"),
]
INDICATORS = {
    "on_art": "art_coverage",
    "on_art_among_aware": "art_among_aware",
    "suppressed_among_on_art": "suppression_on_art",
    "on_art_and_suppressed": "viral_suppression",
    "suppressed": "viral_suppression",
}
# Each is measured among those who passed the one before, so their errors are independent.
STEPS = ("aware", "art_among_aware", "suppression_on_art")


def read(path: Path) -> pd.DataFrame:
    """A source table with hivjax's names for values, sexes and ages."""
    table = pd.read_csv(path).rename(columns={"estimate": "value", "ages": "age_group"})
    if "age_to" in table:
        oldest = table.age_to.map(lambda age: "+" if pd.isna(age) else f"-{age:.0f}")
        table["age_group"] = table.age_from.astype(str) + oldest
    return table.replace({"sex": {"both": "all"}})


def significant(values: pd.Series, figures: int) -> pd.Series:
    return values.map(lambda value: float(f"{value:.{figures}g}"))


def two_figures(value: float) -> float:
    return float(f"{value:.2g}")


def fit_where(chosen: pd.Series) -> np.ndarray:
    return np.where(chosen, "fit", "check")


def with_assumed_error(rows: pd.DataFrame, se: pd.Series) -> pd.DataFrame:
    """The rows with `se` where it is a number, and a source that says so."""
    stated = rows.get("se", pd.Series(np.nan, rows.index))
    source = rows.source.where(se.isna(), rows.source + "; error assumed")
    return rows.assign(se=significant(se, 2).fillna(stated), source=source)


def write(rows: pd.DataFrame, path: Path) -> None:
    """Without empty columns, and with no more digits than each number has."""
    units = np.where(rows.indicator.isin(COUNTS), "persons", "proportion")
    table = rows.assign(unit=units).reindex(columns=COLUMNS).dropna(axis=1, how="all")
    table.to_csv(
        path,
        index=False,
        lineterminator="\n",
        float_format=lambda value: np.format_float_positional(value, precision=8, trim="-"),
    )
