"""Del Valle et al. (2004): section 3.6, Figures 2 to 4, and the costs that they left out."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.optimize import brentq

from experiments.grids import on_grid
from experiments.output import Output
from experiments.plans import plan_table
from hivjax import plotting
from hivjax.allocation import Problem
from hivjax.analysis import bifurcation
from hivjax.models import GeneticResistance
from hivjax.models import genetic_resistance_theory as theory
from hivjax.text import words

MODEL = GeneticResistance()
SURFACES = {
    "Figure 2: education": {"education_rate": 0.5, "education_efficacy": 1},
    "Figure 3: vaccine": {"waning_rate": 0.1, "vaccine_efficacy": 1},
    "Figure 4a: treatment": {"treatment_rate": 1, "treated_infectiousness": 1},
    "Figure 4b: treatment": {"treated_progression": 1, "treated_infectiousness": 1},
}
# Assumed, in US$: the paper gives no costs. A person educated, one vaccinated, a year of treatment.
COSTS = {"education": 100.0, "vaccination": 100.0, "treatment": 1100.0}
r0 = jax.jit(theory.r0)
paper_r0 = jax.jit(theory.paper_r0)


def reproduction_numbers() -> pd.DataFrame:
    cases = {name: GeneticResistance.preset(name) for name in ("default", *MODEL.presets)} | {
        "alpha 1/20, Psi 0.6": MODEL.replace(education_rate=1 / 20, education_efficacy=0.6),
        "a 0.4": MODEL.replace(treated_infectiousness=0.4),
        "p 1, xi 1": MODEL.replace(vaccine_coverage=1, vaccine_efficacy=1),
        "nobody resistant": MODEL.replace(genotype_shares=[1, 0, 0]),
    }
    rows = [(name, float(paper_r0(model)), float(r0(model))) for name, model in cases.items()]
    return pd.DataFrame(rows, columns=["case", "equation_22", "r0"])


def conditions() -> pd.DataFrame:
    treatment = theory.treatment_effect(MODEL)
    resistance = theory.resistance_effect(MODEL)
    a = MODEL.treated_infectiousness
    found = {f"a/H_{j}": a / H for j, H in enumerate([treatment.H0, *treatment.H])}
    found |= {"K_I": resistance.K_I, "K_T": resistance.K_T}
    found["condition 19"] = theory.global_stability_bound(MODEL)
    return pd.DataFrame({"quantity": list(found), "value": list(map(float, found.values()))})


def thresholds() -> pd.DataFrame:
    """The value of one parameter at which R0 is 1, in either form."""

    def threshold(name: str, **others: Any) -> tuple[str, str, float]:
        model = MODEL.replace(others)
        value = brentq(lambda x: float(r0(model.replace({name: x}))) - 1, 0, 1)
        return name, ", ".join(f"{k} {v}" for k, v in others.items()), value

    rows = [
        threshold("education_rate"),
        threshold("education_rate", education_efficacy=0.6),
        threshold("waning_rate"),
        threshold("treated_infectiousness"),
    ]
    return pd.DataFrame(rows, columns=["parameter", "with", "threshold"])


def surfaces() -> Figure:
    """Equation 22 over two parameters, with a line where it is 1 and a dot at section 3.6."""
    figure, panels = plotting.panels(len(SURFACES), columns=2)
    for axes, (title, ends) in zip(panels, SURFACES.items(), strict=True):
        grid = {name: np.linspace(0, end, 101) for name, end in ends.items()}
        height = on_grid(MODEL, theory.paper_r0, grid).T
        levels = np.linspace(0, 2, 11)
        filled = axes.contourf(*grid.values(), height, levels, cmap="RdBu_r", extend="max")
        axes.contour(*grid.values(), height, [1], colors="black")
        axes.plot(*(np.ravel(getattr(MODEL, name))[0] for name in grid), "ko")
        x, y = map(words, grid)
        axes.set(title=title, xlabel=x, ylabel=y)
    figure.colorbar(filled, ax=panels, label="R0 by equation 22", shrink=0.7)
    return figure


def cost_comparison() -> pd.DataFrame:
    """US$4 million over 30 years: each programme first, the best mix, and dearer education."""
    nothing = GeneticResistance.preset("no-intervention")
    problem = Problem(nothing, years=30, budget=4e6, unit_cost=COSTS, discount=0.03)
    rules = problem.rules()
    plans = {"nothing": problem.status_quo} | {f"{name} first": rules[name] for name in COSTS}
    plans["best"] = problem.solve()
    variants = problem.cost_variants({"dearer": COSTS | {"education": 2 * COSTS["education"]}})
    plans["best, education twice as dear"] = variants["dearer"]
    plans["best, ten times the money"] = problem.frontier([4e7]).points[-1]
    return plan_table(plans)


def main() -> None:
    output = Output("genetic-resistance")
    output.table("reproduction_numbers", reproduction_numbers())
    output.table("conditions", conditions())
    output.table("thresholds", thresholds())
    output.figure("figures_2_to_4", surfaces())
    diagram = bifurcation(MODEL, "transmission_rate")
    print(diagram)
    output.figure("bifurcation", diagram.plot(against_r0=True))
    output.table("costs", cost_comparison())
