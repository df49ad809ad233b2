"""ICM team 822 (2006): six countries to 2050 beside what happened, and what it would cost."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import hivjax
from experiments.output import Output
from experiments.plans import plan_table
from experiments.six_countries import FIRST_YEAR, LAST_FITTED_YEAR, Country, fit, read_countries
from hivjax import plotting
from hivjax.allocation import Budget, Problem
from hivjax.core.simulation import restart
from hivjax.text import words

LAST_YEAR = 2050
VACCINE_YEAR = 2005
_ART = {"treated_death_rate": [0.03, 0.1]}
_RESISTANCE = _ART | {"mutation_rate": 0.05}
_VACCINE = {"vaccine_coverage": hivjax.Steps([FIRST_YEAR, VACCINE_YEAR], [0, 0.75])}
SCENARIOS = {
    "unchecked": {},
    "ART": _ART,
    "resistance": _RESISTANCE,
    "vaccine": _RESISTANCE | _VACCINE | {"family_uptake": 1},
}
# The paper's sections 5 and 7, in US$: a year of ART, three doses, and the world's funds.
ART_COST = 1100
VACCINE_COST = 3 * 0.75
FUNDS = {2004: 6.1e9, 2005: 8.3e9, 2006: 8.9e9, 2007: 10e9}

Runs = dict[str, dict[str, pd.DataFrame]]


def project(country: Country) -> dict[str, pd.DataFrame]:
    """Each scenario's outputs by year. As in the paper, ART is there from 1990."""
    return {
        name: hivjax.simulate(country.model.replace(values), LAST_YEAR - FIRST_YEAR).to_pandas()
        for name, values in SCENARIOS.items()
    }


def fits(countries: dict[str, Country], runs: Runs) -> pd.DataFrame:
    """The fitted rates, and the unchecked projection beside UNAIDS's later estimate."""
    return pd.DataFrame(
        {
            "country": name,
            "transmission_rate": float(model.values()["transmission_rate"]),
            "death_rate": float(model.values()["death_rate"]),
            "worst_z": worst_z,
            "plhiv_2021": round(runs[name]["unchecked"]["plhiv"][2021]),
            "estimated_2021": round(figures["plhiv"][2021]),
        }
        for name, (figures, model, worst_z) in countries.items()
    )


def outcomes(runs: Runs) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "country": country,
            "scenario": scenario,
            "peak_prevalence": run["prevalence"].max(),
            "peak_year": round(run["prevalence"].idxmax()),
            "population_peak_year": round(run["population"].idxmax()),
            **run.iloc[-1][["population", "plhiv", "cumulative_infections"]].astype(int),
        }
        for country, scenarios in runs.items()
        for scenario, run in scenarios.items()
    )


def projection_figure(countries: dict[str, Country], runs: Runs, output: str) -> Figure:
    """Figures 1 to 16 in one: every scenario, with the fitted and the later figures."""
    figure, panels = plotting.panels(len(countries))
    for axes, (name, country) in zip(panels, countries.items(), strict=True):
        for scenario, run in runs[name].items():
            axes.plot(run[output], label=words(scenario))
        known = country.figures[output].loc[FIRST_YEAR:].dropna()
        fitted = known.index <= LAST_FITTED_YEAR
        axes.plot(known[fitted], "ko", markersize=2.5, label="Fitted")
        later = "UNAIDS" if output == "plhiv" else "UN"
        axes.plot(known[~fitted], "ko", markersize=2.5, mfc="white", label=f"{later}, not fitted")
        axes.set(title=name, yscale="log" if output == "plhiv" else "linear")
        axes.yaxis.set_major_formatter(plotting.compact_ticks())
        axes.tick_params(which="minor", labelleft=False)
    figure.supylabel(words(output), fontsize="medium")
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=6, frameon=False)
    return figure


def projected_funds(years: np.ndarray) -> np.ndarray:
    """The straight line of least squares through `FUNDS`."""
    return np.polyval(np.polyfit([*FUNDS], [*FUNDS.values()], 1), years)


def costs(runs: Runs) -> pd.DataFrame:
    """Yearly costs in the six countries, and the world's funds."""

    def yearly(scenario: str, total: str) -> pd.Series:
        return sum(country[scenario][total] for country in runs.values()).diff()

    table = pd.DataFrame(
        {
            "ART": ART_COST * yearly("ART", "art_person_years"),
            "ART with resistance": ART_COST * yearly("resistance", "art_person_years"),
            "The same with a vaccine": ART_COST * yearly("vaccine", "art_person_years"),
            "The vaccine itself": VACCINE_COST * yearly("vaccine", "cumulative_vaccinations"),
        }
    ).loc[VACCINE_YEAR + 1 :]
    table["World's funds"] = projected_funds(table.index.to_numpy())
    return table.rename_axis("year")


def cost_figure(table: pd.DataFrame) -> Figure:
    figure, (axes,) = plotting.panels(size=(6, 3.6))
    axes.plot(table, label=list(table))
    axes.set(yscale="log", ylabel="US$ a year")
    axes.yaxis.set_major_formatter(plotting.compact_ticks())
    axes.legend(frameon=False, fontsize="small")
    return figure


def art_against_vaccine(country: Country) -> pd.DataFrame:
    """From 2005, with the money that the `resistance` scenario spends on ART alone."""
    problem = Problem(
        restart(country.model.replace(_RESISTANCE), VACCINE_YEAR),
        years=LAST_YEAR - VACCINE_YEAR,
        budget=Budget(1.0, relative=True),
        unit_cost={"art": ART_COST, "vaccine": VACCINE_COST},
        discount=0.03,
    )
    plans = {
        "as it is": problem.status_quo,
        "vaccinate all": problem.evaluate({"vaccine_coverage": 1}),
        "treat within a year": problem.evaluate({"treatment_rate": 1}),
        "best": problem.solve(),
    }
    return plan_table(plans)


def main() -> None:
    output = Output("drug-resistance")
    countries = {name: fit(figures) for name, figures in read_countries().items()}
    runs = {name: project(country) for name, country in countries.items()}
    output.table("fits", fits(countries, runs))
    output.table("scenarios_in_2050", outcomes(runs))
    for name in ("plhiv", "population"):
        output.figure(name, projection_figure(countries, runs, name))
    spending = costs(runs)
    output.figure("costs", cost_figure(spending))
    output.table("costs_in_billions", (spending.iloc[4::5] / 1e9).round(3).reset_index())
    output.table("south_africa_plans", art_against_vaccine(countries["South Africa"]))
