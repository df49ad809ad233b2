"""What each country has of its own for a funding plan: prices, coverage, spending and donors."""

from pathlib import Path
from typing import Any

import pandas as pd

from calibration.countries.tables.common import read
from calibration.countries.tables.condoms import condoms

GOALS = "The country's Goals file"
# Unit cost, its range, the year of the price, and the source.
OWN_COSTS: dict[str, dict[str, tuple[float, float, float, int | None, str]]] = {
    "UGA": {
        "art": (152, 141, 166, 2022, "Guthrie et al. 2022; the year is that of publication"),
        "pmtct": (
            165,
            100,
            250,
            2014,
            "A mother and baby over two years, less her drugs (PMC7256705)",
        ),
        "testing": (6.4, 3.7, 11, 2013, "Mulogo et al. 2013; the year is that of publication"),
        "circumcision": (61, 34, 90, 2012, "Mobile sites (Larson et al. 2015)"),
    },
    "KEN": {
        "key_populations": (106, 90, 122, 2019, "Sex workers (doi:10.1186/s12913-024-11293-5)"),
        **dict.fromkeys(
            ("oral_prep", "oral_prep_young_women"),
            (124, 100, 256, 2019, "Public clinics (doi:10.1186/s12913-021-06832-3)"),
        ),
    },
    "ZWE": {
        "art": (149, 120, 190, None, GOALS),
        "key_populations": (98, 69, 140, None, GOALS),
        "condoms": (39, 20, 60, None, f"{GOALS}: 90 acts at US$0.43"),
        "sex_work_condoms": (320, 160, 500, None, f"{GOALS}: 750 acts at US$0.43"),
    },
    "ETH": {
        "art": (245, 190, 310, None, GOALS),
        "testing": (2.96, 2, 6, None, GOALS),
        "circumcision": (46.65, 34, 70, None, GOALS),
        "key_populations": (69, 50, 106, None, GOALS),
        "condoms": (2.3, 1.5, 5, None, f"{GOALS}: 90 acts at US$0.026"),
        "sex_work_condoms": (20, 13, 42, None, f"{GOALS}: 750 acts at US$0.026"),
    },
    "ZAF": {
        "condoms": (5.6, 2.8, 11, None, f"{GOALS}: 90 acts at US$0.062"),
        "sex_work_condoms": (46, 23, 92, None, f"{GOALS}: 750 acts at US$0.062"),
    },
}
COST_KEYS = ("unit_cost", "cost_low", "cost_high", "price_year", "cost_source")
OLDEST_REPORT = 2013


def funding(source: Path, iso3: str) -> dict[str, Any]:
    """The keys of one country's funding.toml."""
    people = read(source / "demography/population.csv.gz").query("iso3 == @iso3")
    services = read(source / "programmes/pmtct_vmmc_prep.csv").query("iso3 == @iso3")
    programmes = {
        name: {key: value or "" for key, value in zip(COST_KEYS, cost, strict=True)}
        for name, cost in OWN_COSTS.get(iso3, {}).items()
    }
    coverages = _testing(source, iso3, people) | _prep(source, iso3, people, services)
    coverages |= condoms(source, iso3)
    for name, keys in coverages.items():
        programmes[name] = programmes.get(name, {}) | keys
    # Elsewhere the model's circumcisions are only its prior's, and nobody pays for them.
    absent = [] if (services.indicator == "circumcisions").any() else ["circumcision"]
    return {**_spending(source, iso3), "absent": absent, "programmes": programmes}


def _two_figures(value: float) -> float:
    return float(f"{value:.2g}")


def _testing(source: Path, iso3: str, people: pd.DataFrame) -> dict[str, dict[str, Any]]:
    results = read(source / "programmes/pepfar_results.csv").query("year == 2016")
    pepfar = results.pivot(index="iso3", columns="indicator", values="value")
    counts = read(source / "unaids/number_on_art.csv").query("age_group == 'all' and sex == 'all'")
    on_art = counts.sort_values("round").groupby(["iso3", "year"]).on_art.last().unstack()
    covered = pepfar[pepfar.on_art >= 0.5 * on_art[2016].reindex(pepfar.index)]
    adults = people.query("age_from >= 15").groupby("year").population.sum()
    if iso3 in covered.index:
        share = covered.tests[iso3] / adults[2024]
        why = "Assumed: as many tests as at PEPFAR's sites in 2016"
    else:
        latest = on_art.loc[iso3].dropna()
        tests = (covered.tests / covered.on_art).median() * latest.iloc[-1]
        share = tests / adults[latest.index[-1]]
        why = "Stand-in: as many tests for each person on ART as at PEPFAR's sites in 2016"
    share = _two_figures(min(share, 0.6))
    keys = {"coverage": share, "coverage_source": why}
    return {"testing": keys | {"saturation": _two_figures(min(3 * share, 0.85))}}


def _prep(
    source: Path, iso3: str, people: pd.DataFrame, services: pd.DataFrame
) -> dict[str, dict[str, Any]]:
    users = services.query("indicator == 'people_on_prep' and year >= 2022 and value_is != '<'")
    if users.empty:
        return {}
    latest = users.loc[users.year.idxmax()]
    goals = read(source / "key_populations/national_goals.csv")
    workers = goals.query("iso3 == @iso3 and group == 'FSW'").iloc[0]
    uninfected = workers["size"] * (1 - workers.prevalence)
    years = latest.value / 2
    of_workers = min(years / 3 / uninfected, 0.2)
    young = people.query(
        "year == 2024 and sex == 'female' and 15 <= age_from < 25"
    ).population.sum()
    shares = of_workers, min((years - of_workers * uninfected) / young, 0.2)
    why = (
        f"Assumed: {latest.value:,.0f} users in {latest.year} (UNAIDS) for half a year each, up to "
        "a third of them sex workers and the rest young women"
    )
    return {
        name: {"coverage": _two_figures(share), "coverage_source": why}
        for name, share in zip(("oral_prep", "oral_prep_young_women"), shares, strict=True)
    }


def _spending(source: Path, iso3: str) -> dict[str, Any]:
    reports = read(source / "programmes/spending_reported.csv").query("iso3 == @iso3")
    table = reports.groupby(["year", "funder"]).usd.first().unstack().dropna(subset="total")
    year = table.index[-1]
    total = table.total.iloc[-1]
    found = {}
    for donor in table.columns.intersection(["pepfar", "global_fund"]):
        shares = (table[donor] / table.total).loc[OLDEST_REPORT:].dropna()
        if len(shares) and shares.iloc[-1] >= 0.01:
            found[donor] = shares.iloc[-1], f"{donor} in the report of {shares.index[-1]}"
    budgets = read(source / "programmes/pepfar_budget.csv").query("iso3 == @iso3 and year == @year")
    if "pepfar" not in found and len(budgets):
        share = budgets.total_planned.iloc[0] / total
        found["pepfar"] = share, f"pepfar as its planned budget over the total reported for {year}"
    whole = max(sum(share for share, _ in found.values()), 1)
    how = "; ".join(text for _, text in found.values())
    return {
        "reported_total": float(f"{total:.3g}"),
        "reported_source": f"The country's report to UNAIDS for {year}",
        "donors": {name: int(100 * share / whole) / 100 for name, (share, _) in found.items()},
        "donors_source": how and f"Assumed alike in every programme: {how}",
    }
