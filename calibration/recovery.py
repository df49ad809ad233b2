"""Simulation-based calibration: if the posterior is right, the truth's rank in it is uniform.

The model is `national` with five parameters free, and the surveys have Uganda's dates and sizes.
They are simulated by the adaptive solver and NumPy, so they share no code with the likelihood.
"""

import warnings

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from experiments.output import Output
from hivjax import HivjaxWarning, Observation, Study, calibrate, plotting, simulate
from hivjax.models.priors import between

DATA_SETS = 1000
DRAWS = 150
THINNING = 3
BINS = 10
# 95% of each log-normal prior lies in its range.
RANGES = {
    "beta_mw": (0.006, 0.011),
    "beta_wm": (0.003, 0.0055),
    "seed_prevalence": (0.005, 0.04),
    "behaviour_floor": (0.25, 0.42),
    "art_infectiousness": (0.03, 0.25),
}


def simulated(
    uganda: Study, truth: dict[str, float], rng: np.random.Generator
) -> list[Observation]:
    design = [row for row in uganda.rows if (row.kind, row.use) == ("survey", "fit")]
    years = sorted({row.year for row in design})
    run = simulate(uganda.model.replace(truth), times=years)
    rows = []
    for row in design:
        people = [label for label in (row.sex, row.residence) if label != "all"]
        prevalence = float(run[".".join(["prevalence", *people])][years.index(row.year)])
        n = round(row.n / row.design_effect)
        share = rng.binomial(n, prevalence) / n
        labels = {"sex": row.sex, "residence": row.residence}
        rows.append(Observation(row.year, "prevalence", share, n=n, design_effect=1, **labels))
    return rows


def one_trial(uganda: Study, seed: int) -> dict[str, float]:
    """Each true value's rank among the draws, from 0 to 1, and the run's alarms."""
    rng = np.random.default_rng([1, seed])
    priors = {name: between(*ends) for name, ends in RANGES.items()}
    truth = {name: rng.lognormal(prior.loc, prior.scale) for name, prior in priors.items()}
    priors = dict.fromkeys(uganda.model.priors()) | priors
    rows = simulated(uganda, truth, rng)
    posterior = calibrate(uganda.model, rows, priors=priors, chains=2, draws=DRAWS, seed=seed)
    kept = {name: draws[:, ::THINNING] for name, draws in posterior.draws.items()}
    # The data pin this product down far better than any one parameter, so it is the harder test.
    for values in (truth, kept):
        values["beta_mw × beta_wm × floor²"] = (
            values["beta_mw"] * values["beta_wm"] * values["behaviour_floor"] ** 2
        )
    ranks = {k: (np.sum(v < truth[k]) + rng.random()) / (v.size + 1) for k, v in kept.items()}
    narrowing = posterior.to_pandas()["narrowing"].max()
    found = posterior.diagnostics
    alarms = {"divergences": found.divergences > 0, "other_mode": found.other_mode is not None}
    missed = any("badly misses" in text for text in posterior.warnings)
    return ranks | alarms | {"missed": missed, "narrowing": narrowing}


def rank_figure(ranks: pd.DataFrame) -> Figure:
    figure, panels = plotting.panels(ranks.shape[1], size=(3.0, 2.1), sharey=True)
    for axes, (name, column) in zip(panels, ranks.items(), strict=True):
        axes.axhspan(*stats.binom.interval(0.99, len(ranks), 1 / BINS), color="0.9")
        axes.hist(column, BINS, range=(0, 1), rwidth=0.9)
        axes.set_title(name, fontsize="medium")
    figure.supxlabel("Rank of the true value. Grey: where 99% of bars should end.", size="medium")
    return figure


def main() -> None:
    out = Output("calibration")
    uganda = Study.read("uganda")
    warnings.simplefilter("ignore", HivjaxWarning)  # Short runs cannot reach an ESS of 400.
    trials = pd.DataFrame(one_trial(uganda, seed) for seed in range(DATA_SETS))
    ranks = trials.drop(columns=["divergences", "other_mode", "missed", "narrowing"])
    out.figure("recovery", rank_figure(ranks))
    table = {
        "p_uniform": ranks.apply(lambda column: stats.kstest(column, "uniform").pvalue),
        "inside_50": ((ranks - 0.5).abs() < 0.25).mean(),
        "inside_90": ((ranks - 0.5).abs() < 0.45).mean(),
    }
    out.table("recovery", pd.DataFrame(table).round(2).reset_index(names="quantity"))
    print(
        f"Of {DATA_SETS} fits, {trials['divergences'].sum()} had divergences, "
        f"{trials['other_mode'].sum()} warned of another mode, and {trials['missed'].sum()} of a "
        "badly missed row."
    )
    print(f"The best-learnt parameter lost {trials['narrowing'].mean():.0%} of its prior's spread.")


if __name__ == "__main__":
    main()
