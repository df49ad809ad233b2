"""Fit Uganda up to a year, and predict the later surveys beside "same as the last survey"."""

from dataclasses import replace

import numpy as np
import pandas as pd

from experiments.output import Output
from hivjax import Study, calibrate
from hivjax.inference.likelihood import Z95

CUTOFFS = (2011, 2017)


def last_survey(known: pd.DataFrame, row: pd.Series, uganda: Study) -> tuple[float, float]:
    """The latest figure for the row's people, and its SE. A total may be made from its cells."""
    latest = known[(known["year"] == known["year"].max()) & (known["sex"] == row["sex"])]
    weights = {row["residence"]: 1.0}
    if row["residence"] not in set(latest["residence"]):
        urban = np.interp(
            known["year"].max(), uganda.demography.years, uganda.demography.urban_share
        )
        weights = {"urban": urban, "rural": 1 - urban}
    cells = latest.set_index("residence").loc[[*weights], ["observed", "se"]]
    weighted = cells.mul(pd.Series(weights), axis=0)
    return weighted["observed"].sum(), float(np.linalg.norm(weighted["se"]))


def forecast(uganda: Study, cutoff: int, out: Output) -> pd.DataFrame:
    """Nothing later than the cutoff is fitted, not even ART coverage."""
    rows = [replace(row, use="check") if row.year > cutoff else row for row in uganda.rows]
    posterior = calibrate(uganda.model, rows, priors=uganda.priors)
    print(f"\nThrough {cutoff}: {posterior.diagnostics}")
    out.figure(f"forecast-{cutoff}", posterior.plot())
    fit = posterior.fit.assign(ordinarily=[row.use for row in uganda.rows])
    surveys = fit[(fit["measured_by"] == "survey") & (fit["indicator"] == "prevalence")]
    later = surveys[(surveys["year"] > cutoff) & (surveys["ordinarily"] == "fit")]
    known = surveys[surveys["year"] <= cutoff]
    same, se = np.transpose([last_survey(known, row, uganda) for _, row in later.iterrows()])
    columns = ["year", "sex", "residence", "observed", "median"]
    return later[[*columns, "predicted_lower", "predicted_upper"]].assign(
        through=cutoff,
        inside=later["observed"].between(later["predicted_lower"], later["predicted_upper"]),
        same=same,
        same_inside=np.abs(same - later["observed"]) <= Z95 * np.hypot(se, later["se"]),
    )


def main() -> None:
    out = Output("calibration")
    uganda = Study.read("uganda")
    table = pd.concat(forecast(uganda, cutoff, out) for cutoff in CUTOFFS)
    out.table("forecast", table.round(4))
    scores = table.assign(
        error=(table["median"] - table["observed"]).abs(),
        same_error=(table["same"] - table["observed"]).abs(),
    ).groupby("through")[["error", "inside", "same_error", "same_inside"]]
    out.table("forecast-scores", scores.mean().round(4).reset_index())


if __name__ == "__main__":
    main()
