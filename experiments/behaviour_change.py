"""Baryarama, Mugisha and Luboobi (2005): their two figures, and a fit to Uganda."""

from dataclasses import asdict, replace

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from matplotlib.figure import Figure

import hivjax
from experiments.output import Output
from hivjax import plotting
from hivjax.data import BUNDLED
from hivjax.models import BehaviourChange
from hivjax.models import behaviour_change_theory as theory

ONSETS = (7, 10)
FIRST_PREVALENCES = (0.005, 0.01, 0.05)
TIMES = np.linspace(0, 25, 101).tolist()
# UNAIDS's figures are another model's output, so few are fitted, with the default error of 15%.
FITTED_ESTIMATES = (1990, 1993, 1996, 1999, 2002)
# The model has no treatment, which few had before this year.
LAST_FITTED_YEAR = 2005
# Centred on the paper's scenarios. The widths are assumed.
PRIORS = {
    "transmission_rate": dist.LogNormal(np.log(0.433), 0.25),
    "final_share": dist.Beta(5.0, 15.0),
    "onset": dist.Normal(1988.5, 2.0),
    "decline_years": dist.LogNormal(np.log(10), 0.3),
    "infected_share": dist.LogNormal(np.log(0.01), 0.8),
}
SUMMARY = ["median", "lower", "upper", "narrowing", "rhat", "ess_bulk"]


def theorem_figure(model: BehaviourChange) -> Figure:
    """Figure 1: prevalence peaks where it meets a/b."""
    figure, (axes,) = plotting.panels(size=(6, 3.6))
    found = theory.milestones(model)
    times = np.linspace(0, 25, 2001)
    a, b = theory.coefficients(model, times)
    axes.plot(TIMES, hivjax.simulate(model, times=TIMES)["prevalence"], label="φ, equations 1 to 3")
    axes.plot(TIMES[::4], theory.explicit_prevalence(model, TIMES[::4]), ".", label="φ, equation 8")
    axes.plot(times, np.where(b > 0, a / b, np.nan), label="a/b")
    for label, time in {"$t_c$": found.peak_time, "$t_1$": found.t1, "$t_2$": found.t2}.items():
        axes.axvline(time, color=plotting.GREY, linewidth=0.7)
        axes.text(time, 1.01, label, ha="center")
    axes.set(xlabel="Years", ylim=(-0.4, 1))
    axes.legend(frameon=False, loc="lower left")
    return figure


def scenarios() -> tuple[Figure, pd.DataFrame]:
    """Figure 2: the onset of the change, and the first prevalence, decide the epidemic's size."""
    figure, panels = plotting.panels(len(ONSETS), sharey=True)
    rows = []
    for axes, onset in zip(panels, ONSETS, strict=True):
        for first in FIRST_PREVALENCES:
            model = BehaviourChange().replace(onset=onset, infected_share=first)
            solved = np.asarray(hivjax.simulate(model, times=TIMES)["prevalence"])
            gap = np.abs(theory.explicit_prevalence(model, TIMES) / solved - 1).max()
            found = asdict(theory.milestones(model, 25))
            rows.append({"onset": onset, "first_prevalence": first, **found, "explicit_gap": gap})
            axes.plot(TIMES, solved, label=f"φ(0) = {first:.1%}")
        axes.set(title=f"Change from year {onset}", xlabel="Years")
        axes.yaxis.set_major_formatter(plotting.percent_ticks())
    panels[0].set_ylabel("Prevalence")
    panels[0].legend(frameon=False, fontsize="small")
    return figure, pd.DataFrame(rows)


def uganda_prevalence() -> list[hivjax.Observation]:
    """National prevalence. What is not fitted is still drawn beside the model."""

    def is_fitted(row: hivjax.Observation) -> bool:
        return row.year < LAST_FITTED_YEAR if row.kind == "survey" else row.year in FITTED_ESTIMATES

    return [
        replace(row, use="fit" if is_fitted(row) else "check")
        for name in ("uganda_estimates.csv", "uganda_surveys.csv")
        for row in hivjax.read_data(BUNDLED / name)
        if (row.indicator, row.sex, row.residence) == ("prevalence", "all", "all")
    ]


def main() -> None:
    output = Output("behaviour-change")
    output.figure("figure_1", theorem_figure(BehaviourChange(onset=10, infected_share=0.05)))
    figure, table = scenarios()
    output.figure("figure_2", figure)
    output.table("scenarios", table)

    from_1980 = BehaviourChange(start=1980).replace(onset=1987)
    posterior = hivjax.calibrate(from_1980, uganda_prevalence(), priors=PRIORS)
    print(f"\n{posterior.diagnostics}")
    output.figure("uganda_fit", posterior.plot())
    output.table("uganda_parameters", posterior.to_pandas()[SUMMARY].reset_index())
    fit = posterior.fit
    shown = fit[(fit["use"] == "fit") | (fit["measured_by"] == "survey")]
    output.table("uganda_fit", shown[["year", "measured_by", "use", "observed", "median", "z"]])
