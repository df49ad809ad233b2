"""Abuelezam's (2009) headline, "treat urban women", retested at equal cost."""

from typing import Any

import numpy as np
import pandas as pd

from experiments.output import Output
from hivjax import Ensemble, load_model, plotting, run_study, simulate
from hivjax.allocation import Problem
from hivjax.inference.plots import fit_figure
from hivjax.report.figures import rules_figure
from hivjax.text import words

TABLE_6_1 = load_model("two-sex-art")
FIGURE_6_2 = load_model("two-sex-art", "figure-6.2")
STRATEGIES = dict(zip(TABLE_6_1.groups, np.eye(4), strict=True)) | {
    "women": np.array([1, 0, 1, 0]),
    "men": np.array([0, 1, 0, 1]),
    "urban": np.array([1, 1, 0, 0]),
    "rural": np.array([0, 0, 1, 1]),
    "everyone_alike": np.ones(4),
}
TOTALS = ("art_person_years", "cumulative_infections")
DRAWS = 200


def strategy_curves(out: Output) -> None:
    """What each strategy costs and prevents on Table 6.1, as its one rate goes from 0 to 1."""
    rates = np.linspace(0, 1, 31) ** 2
    plans = np.array([np.outer(rates, served) for served in STRATEGIES.values()])
    run = simulate(Ensemble.of(TABLE_6_1, {"tau": plans.reshape(-1, 4)}), times=[20, 100])
    costs, infections = (np.reshape(run[name], (*plans.shape[:2], -1)) for name in TOTALS)
    headline = simulate(FIGURE_6_2, 100)
    figure, panels = plotting.panels(2, size=(4.4, 4))
    colours = [*plotting.COLOURS[:4] * 2, "black"]
    dashes = ["-"] * 4 + ["--"] * 4 + [":"]
    for i, (axes, years) in enumerate(zip(panels, (20, 100), strict=True)):
        for k, label in enumerate(map(words, STRATEGIES)):
            axes.plot(costs[k, :, i], infections[k, :, i], dashes[k], color=colours[k], label=label)
        axes.plot(*(headline[name][years] for name in TOTALS), "k*", ms=11, label="Figure 6.2")
        axes.set(title=f"{years} years", xlabel="Person-years on ART", ylim=(0, None))
        axes.xaxis.set_major_formatter(plotting.compact_ticks())
        axes.yaxis.set_major_formatter(plotting.compact_ticks())
    panels[0].set_ylabel("New infections")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    out.figure("headline-strategies", figure)
    ends = dict(zip(TOTALS, (costs[:, -1, -1], infections[:, -1, -1]), strict=True))
    out.table("headline-100-years", pd.DataFrame({"at_a_rate_of_1": [*STRATEGIES], **ends}))


def against_the_optimum(rules: dict[str, Any]) -> pd.DataFrame:
    """Each rule's rates, cost and harms, from `Problem.rules`, with the fewest infections first."""
    rows = [
        {"first_served": plan.get("name", "optimum")}
        | {"tau": " ".join(f"{rate:.3f}" for rate in plan["plan"]["tau"])}
        | {
            name: round(plan["held_out"][name]["median"])
            for name in ("cost", "infections", "deaths")
        }
        | {
            f"extra_infections_{end}": round(plan["extra"]["infections"][end]) if i else 0
            for end in ("lower", "upper")
        }
        for i, plan in enumerate([rules["baseline"], *rules["rows"]])
    ]
    return pd.DataFrame(rows).sort_values("infections", kind="stable")


def at_the_margin(members: Ensemble, years: float) -> pd.DataFrame:
    """Infections averted by 1,000 more person-years of ART, if one group's uptake alone rises."""

    def totals(rise: np.ndarray) -> np.ndarray:
        tau = members.map(lambda member: member.tau) + rise
        run = simulate(Ensemble(members.model, members.varying | {"tau": tau}), years)
        return np.array([run[name][:, -1] for name in TOTALS])

    before = totals(np.zeros(4))
    changes = np.array([totals(rise) - before for rise in 1e-4 * np.eye(4)])
    averted = -1000 * changes[:, 1] / changes[:, 0]
    lower, median, upper = np.quantile(averted, [0.025, 0.5, 0.975], axis=1)
    return pd.DataFrame(
        {
            "group": members.model.groups,
            "averted": median,
            "lower": lower,
            "upper": upper,
            "chance_of_being_best": (averted == averted.max(axis=0)).mean(axis=1),
        }
    )


def on_her_parameters(out: Output) -> None:
    strategy_curves(out)
    budget = float(simulate(FIGURE_6_2, 100)["art_person_years"][20])
    rules = Problem(TABLE_6_1, years=20, budget=budget).rules().to_dict()
    # One set of values has no intervals.
    out.table("headline-table-6.1", against_the_optimum(rules).loc[:, :"deaths"])
    margin = at_the_margin(Ensemble.around(TABLE_6_1), 20)
    out.table("headline-table-6.1-margin", margin[["group", "averted"]])


def on_uganda(out: Output) -> None:
    run = run_study("uganda", "results/uganda")
    assert run.allocation
    print(f"\n{run}")
    curves = run.posterior.to_xarray()["curves"].to_dataset()
    by_group = curves.isel(series=(curves["sex"] != "all") & (curves["residence"] != "all"))
    out.figure("uganda", fit_figure(by_group, run.posterior.fit, columns=4))
    out.figure("uganda-rules", rules_figure(run.results, run.allocation["rules"]))
    out.table("headline-uganda", against_the_optimum(run.allocation["rules"]))
    # In 2009, when she wrote, most people with HIV were still untreated.
    then = run.projection(DRAWS, start=2009)
    out.table("headline-uganda-margin-2009", at_the_margin(then, 15))
