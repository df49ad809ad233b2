"""Abuelezam (2009): chapters 3 to 6, the appendix, and her headline retested at equal cost."""

import numpy as np
import pandas as pd

import hivjax
from experiments import thesis_headline
from experiments.output import Output
from hivjax import load_model, plotting, simulate
from hivjax.analysis import Sensitivity, analyze, bifurcation, next_generation, r0, sensitivity
from hivjax.text import words

YEARS = 100
TABLE_6_1 = load_model("two-sex-art")
# Table A.1, in its own order.
PRINTED_PRCC = {"beta_mw": 0.545, "beta_wm": 0.578} | dict(
    zip(
        [
            *TABLE_6_1.elements("contacts"),
            *TABLE_6_1.elements("tau"),
            *("birth_rate", "death_rate", "hiv_death_rate", "aids_death_rate"),
            *TABLE_6_1.elements("progression_rate"),
        ],
        [
            *(0.280, 0.102, 0.162, 0.071, 0.073, 0.191, 0.245, 0.067),
            *(-0.048, 0.011, 0.071, -0.089),
            *(0.195, -0.250, -0.288, 0.190),
            *(-0.312, -0.37, -0.244, -0.196),
        ],
        strict=True,
    )
)
# Table 2.4 gives the other ranges. These are assumed: half to one and a half times her values.
ASSUMED_RANGES = {"hiv_death_rate": (0.005, 0.015), "aids_death_rate": (0.015, 0.045)}


def latin_hypercube(output: str, samples: int = 4096) -> Sensitivity:
    ranges = dict.fromkeys(PRINTED_PRCC) | ASSUMED_RANGES
    model = load_model("two-sex-art", "figure-3.1")
    return sensitivity(model, output=output, years=YEARS, parameters=ranges, samples=samples)


def chapter_3(out: Output) -> None:
    for name in ("figure-3.1", "figure-a.1", "figure-a.2"):
        model = load_model("two-sex-art", name)
        out.figure(name, sensitivity(model, "oat", years=YEARS, parameters=[*PRINTED_PRCC]).plot())
    share = latin_hypercube("prevalence")
    number = latin_hypercube("plhiv")
    out.figure("figure-3.3", share.plot())
    table = pd.DataFrame({"printed": PRINTED_PRCC}).rename_axis("parameter")
    table = table.join(share.table.set_index("parameter")[["prcc", "p_value"]])
    table["prcc_of_number_infected"] = number.table.set_index("parameter")["prcc"]
    out.table("table-a.1", table.reset_index())


def runs(out: Output, name: str, models: dict[str, hivjax.Model]) -> None:
    """A panel of the untreated infected share of each group for each model, and their totals."""
    figure, panels = plotting.panels(len(models), 2 if len(models) == 4 else 3)
    rows = []
    for axes, (title, model) in zip(panels, models.items(), strict=True):
        run = simulate(model, YEARS)
        analysis = analyze(model)
        shares = run.by_group["infected"] / run.by_group["population"]
        for group, share in zip(model.groups, shares.T, strict=True):
            style = "-" if group.startswith("urban") else "--"
            axes.plot(run.time, share, style, label=words(group))
        axes.plot(run.time, run["prevalence"], "k:", label="Prevalence, with AIDS and treated")
        axes.set(title=f"{title}: R0 = {analysis.r0:.2f}", xlabel="Year", ylim=(0, None))
        axes.yaxis.set_major_formatter(plotting.percent_ticks())
        rows.append(
            {"run": title, "r0": analysis.r0, "threshold": analysis.threshold}
            | {key: float(run[key][-1]) for key in ("prevalence", "cumulative_infections")}
            | {"art_person_years": float(run["art_person_years"][-1])}
            | {"equilibrium": analysis.equilibria[-1].prevalence}
        )
    figure.supylabel("Infected and untreated")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    out.figure(name, figure)
    out.table(name, pd.DataFrame(rows))


def stability_matrices() -> pd.DataFrame:
    """Section 5.3 on Figure 4.1's values: her matrix, whose entries are β·c·N, beside F − V."""
    rows = []
    for beta in (1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2):
        model = load_model("two-sex-si", "figure-4.1a").replace(beta_mw=3 * beta, beta_wm=beta)
        F, V = map(np.asarray, next_generation(model))
        partners = np.tile(model.population.reshape(2, 2).sum(axis=0), 2)
        rows.append(
            {
                "beta_wm": beta,
                "r0": float(r0(model)),
                "eigenvalue_as_printed": np.linalg.eigvals(F * partners - V).real.max(),
                "eigenvalue_of_F_minus_V": np.linalg.eigvals(F - V).real.max(),
            }
        )
    return pd.DataFrame(rows)


def chapters_4_to_6(out: Output) -> None:
    simple = {f"4.1{part}": load_model("two-sex-si", f"figure-4.1{part}") for part in "ab"}
    full = {f"4.2{part}": load_model("two-sex-art", f"figure-4.2{part}") for part in "ab"}
    runs(out, "figures-4.1-4.2", simple | full)
    out.figure("figure-4.3", bifurcation(full["4.2a"], "beta_mw", 1e-4, 0.03).plot())
    out.table("section-5.3", stability_matrices())
    treated = ("women", "urban women", "rural women", "men", "urban", "rural", "women", "men")
    strategies = {
        f"6.{n}, {who}": load_model("two-sex-art", f"figure-6.{n}")
        for n, who in enumerate(treated, start=1)
    }
    strategies["Urban men"] = TABLE_6_1.replace(tau=[0, 0.3, 0, 0])
    runs(out, "figures-6.1-6.8", strategies)
    dates = [100, 200, 500, 1000, 2000]
    long_run = simulate(TABLE_6_1, times=dates).to_pandas()
    long_run["urban_share_of_men"] = long_run["population.urban_men"] / (
        long_run["population.urban_men"] + long_run["population.rural_men"]
    )
    out.table("long-run", long_run[["prevalence", "urban_share_of_men"]].reset_index())


def main() -> None:
    out = Output("thesis")
    chapter_3(out)
    chapters_4_to_6(out)
    thesis_headline.on_her_parameters(out)
    thesis_headline.on_uganda(out)


if __name__ == "__main__":
    main()
