"""What kind of vaccine are we looking for? The study's figures, its undone PRCC, and an answer."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from matplotlib.figure import Figure

import hivjax
from experiments.grids import on_grid
from experiments.output import Output
from experiments.vaccine_search import (
    VACCINE,
    bistability_table,
    elimination_figure,
    elimination_table,
)
from hivjax import plotting
from hivjax.analysis import bifurcation
from hivjax.models import Vaccine
from hivjax.models import vaccine_theory as theory
from hivjax.text import words

SCREENED = ("vaccinated", "infected", "vaccinated_infected", "all_infected")


def equilibria() -> pd.DataFrame:
    """What `analyze` finds from the equations alone, beside the lemma's case."""
    rows = []
    for preset in ("default", "backward-bifurcation"):
        model = Vaccine.preset(preset)
        found = hivjax.analyze(model)
        case = theory.lemma_case(model)
        rows += [(preset, found.r0, case, e.prevalence, e.stable) for e in found.equilibria]
    return pd.DataFrame(rows, columns=["preset", "r0", "lemma_case", "prevalence", "stable"])


def figure_4() -> Figure:
    figure, panels = plotting.panels(2, sharey=True)
    for axes, preset, title in zip(panels, ("figure-4a", "default"), "ab", strict=True):
        run = hivjax.simulate(Vaccine.preset(preset), 400)
        for name in Vaccine.compartments[:4]:
            axes.plot(run.time, run[name], label=words(name))
        axes.set(title=f"Figure 4{title}", xlabel="Years")
    panels[0].set_ylabel("People")
    panels[1].legend(frameon=False, fontsize="small")
    return figure


def settled_shares(model: Vaccine) -> Array:
    """The `SCREENED` shares of the population at the stable endemic equilibrium."""
    X, V, Y, W, _ = theory.equilibrium(model, theory.endemic_forces(model)[1]).values()
    return jnp.stack([V, Y, W, Y + W]) / (X + V + Y + W)


def screening() -> tuple[Figure, pd.DataFrame]:
    """Figure 5: one vaccine parameter at a time, over its whole range."""
    figure, panels = plotting.panels(len(SCREENED), columns=2)
    rows = []
    along = np.linspace(0, 1, 101)
    for name, most in VACCINE.items():
        shares = on_grid(Vaccine(), settled_shares, {name: most * along})
        for axes, column in zip(panels, shares.T, strict=True):
            axes.plot(along, column, label=words(name))
        rows.append((name, most, *(shares[-1] - shares[0])))
    for axes, title in zip(panels, SCREENED, strict=True):
        axes.set(title=words(title), xlabel="Share of the parameter's range")
        axes.yaxis.set_major_formatter(plotting.percent_ticks())
    panels[0].legend(frameon=False, fontsize="small")
    changes = [f"change_in_{name}" for name in SCREENED]
    return figure, pd.DataFrame(rows, columns=["parameter", "from_0_to", *changes])


def main() -> None:
    output = Output("vaccine")
    output.table("equilibria", equilibria())
    output.figure("figure_4", figure_4())
    figure, table = screening()
    output.figure("figure_5", figure)
    output.table("screening", table)

    diagram = bifurcation(Vaccine.preset("backward-bifurcation"), "transmission_rate", 0.15, 0.4)
    print(diagram)
    output.figure("backward_bifurcation", diagram.plot(against_r0=True))

    for name, varied in {"prcc": None, "prcc_of_the_vaccine_alone": list(VACCINE)}.items():
        found = hivjax.sensitivity(
            Vaccine(), "prcc", output=theory.endemic_prevalence, parameters=varied, samples=4096
        )
        output.table(name, found.to_pandas())
        output.figure(name, found.plot())

    output.table("elimination", elimination_table())
    output.table("bistability", bistability_table())
    output.figure("elimination", elimination_figure())
