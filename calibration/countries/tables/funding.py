"""What each country has of its own for a funding plan: prices, coverage, spending and donors."""

import tomllib
from pathlib import Path
from typing import Any

import pandas as pd

from calibration.countries.tables.common import read, two_figures
from calibration.countries.tables.condoms import condoms
from calibration.countries.tables.volumes import YEAR, Keys, Volumes
from hivjax.data.registry import FOLDER
from hivjax.funding.settings import RECENT_YEARS

USUAL = tomllib.loads((FOLDER.parent / "programmes.toml").read_text("utf-8"))
APART = "less US$20 for the viral loads, advanced disease and delivery that are counted apart"
GOALS = "The country's Goals file"
# Unit cost, its range, the year of the price, and the source.
OWN_COSTS: dict[str, dict[str, tuple[float, float, float, int | None, str]]] = {
    "UGA": {
        "art": (132, 121, 146, 2022, f"Guthrie et al. 2022: US$152, {APART}"),
        "pmtct": (
            165,
            100,
            250,
            2014,
            "A mother and baby over two years, less her drugs (PMC7256705)",
        ),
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
        "art": (129, 100, 170, None, f"{GOALS}: US$149, {APART}"),
        "key_populations": (98, 69, 140, None, GOALS),
        "condoms": (39, 20, 60, None, f"{GOALS}: 90 acts at US$0.43"),
        "sex_work_condoms": (320, 160, 500, None, f"{GOALS}: 750 acts at US$0.43"),
    },
    "ETH": {
        "art": (225, 170, 290, None, f"{GOALS}: US$245, {APART}"),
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
START = 2027
# PEPFAR's budget codes in each of our lines. Its other codes are "Other".
LINES = {
    "Treatment and care": ["HTXS", "HTXD", "PDTX"],
    "Mothers and infants": ["MTCT"],
    "Testing": ["HVCT"],
    "Circumcision": ["CIRC"],
    "Other prevention": ["HVOP", "IDUP", "HVAB"],
    "Above the site": ["HVMS", "HVSI", "OHSS", "HLAB"],
}
# A test's price relative to a general one (Ahmed et al. 2024).
TEST_PRICES = {"clinical_testing": 1, "index_testing": 1.56, "self_testing": 1.14, "testing": 1}
# In dollars, no test costs less than its kit, and none more than the region's median.
TEST_PRICE_RANGE = (1.0, 10.1)
# PEPFAR's budget stands for the country's only if it is this share of the total, or more.
MAIN_DONOR = 0.5
# Assumed, where no budget says: the most that outreach has, beside all other programmes' money.
MOST_FOR_OUTREACH = 0.15
# The rough cost of the programmes is held to this share of a recent total, since a fit will differ.
MOST_OF_TOTAL = 0.92


def funding(source: Path, iso3: str) -> dict[str, Any]:
    """The keys of one country's funding.toml."""
    volumes = Volumes(source, iso3)
    found = _spending(source, iso3)
    year, patients = volumes.patients
    if year == YEAR:
        found |= {"patients": int(patients), "patients_year": year}
    budgets = _pepfar_lines(source)
    if iso3 in budgets.index:
        found["reported_lines"] = budgets.loc[iso3].map(lambda x: float(f"{x:.3g}")).to_dict()
        found["reported_lines_source"] = "PEPFAR's own planned budget, as the mean of 2018-21"

    programmes = {
        name: {key: value or "" for key, value in zip(COST_KEYS, cost, strict=True)}
        for name, cost in OWN_COSTS.get(iso3, {}).items()
    }
    use = condoms(source, iso3)
    paid = (USUAL["sex_work_condoms"] | use.get("sex_work_condoms", {}))["coverage"]
    tests = volumes.tests()
    for each in (tests, _test_prices(found, tests), volumes.prep(), use, volumes.condoms(paid)):
        for name, keys in each.items():
            programmes[name] = programmes.get(name, {}) | keys
    # Elsewhere the model's circumcisions are only its prior's, and nobody pays for them.
    absent = [] if (volumes.services.indicator == "circumcisions").any() else ["circumcision"]

    shares = budgets["Above the site"] / budgets.sum(axis=1)
    share = shares.median()
    why = f"Stand-in: {share:.0%} of all spending, the median in PEPFAR's budgets of 2018-21"
    _limit_outreach(source, iso3, found, programmes, _rough_costs(volumes, programmes, absent))
    costs = _rough_costs(volumes, programmes, absent)
    if found["reported_year"] >= START - RECENT_YEARS:
        fixed = share * found["reported_total"]
        _reconcile(programmes, costs, (MOST_OF_TOTAL - share) * found["reported_total"])
    else:
        fixed = share / (1 - share) * sum(costs.values())
        absent.append("other_spending")
    programmes["fixed_costs"] = {"spending": two_figures(fixed), "cost_source": why}
    return {**found, "absent": absent, "programmes": programmes}


def _pepfar_lines(source: Path) -> pd.DataFrame:
    """By country and line, the mean budget a year."""
    table = read(source / "programmes/pepfar_budget.csv").groupby("iso3").mean()
    codes = table[[name for name in table if name.isupper()]]
    lines = pd.DataFrame({line: codes[names].sum(axis=1) for line, names in LINES.items()})
    return lines.assign(Other=codes.sum(axis=1) - lines.sum(axis=1))


def _test_prices(found: Keys, tests: dict[str, Keys]) -> dict[str, Keys]:
    """Where PEPFAR pays for most things, its budget for testing sets the price of a test."""
    share = found["donors"].get("pepfar", 0)
    if share < MAIN_DONOR or "reported_lines" not in found:
        return {}
    weighted = sum(times * tests[name]["people"] for name, times in TEST_PRICES.items())
    price = found["reported_lines"]["Testing"] / share / weighted
    if not TEST_PRICE_RANGE[0] <= price <= TEST_PRICE_RANGE[1]:
        return {}
    why = (
        f"Assumed: PEPFAR's budget for testing in 2018-21, over its {share:.0%} of all spending, "
        "shared among the tests at the relative prices of Ahmed et al. (2024)"
    )
    ends = {"unit_cost": 1, "cost_low": 0.6, "cost_high": 2}
    return {
        name: {key: two_figures(end * times * price) for key, end in ends.items()}
        | {"price_year": 2020, "cost_source": why}
        for name, times in TEST_PRICES.items()
    }


def _limit_outreach(
    source: Path, iso3: str, found: Keys, programmes: dict[str, Keys], costs: dict[str, float]
) -> None:
    """Lower the assumed coverage of key populations to what the country can have paid for."""
    cost = costs["key_populations"]
    share = found["donors"].get("pepfar", 0)
    if share >= MAIN_DONOR and "reported_lines" in found:
        budgets = read(source / "programmes/pepfar_budget.csv").query("iso3 == @iso3")
        most = budgets[LINES["Other prevention"]].sum(axis=1).max() / share
        why = f"PEPFAR's largest budget for other prevention in 2018-21, over its {share:.0%} share"
    else:
        most = MOST_FOR_OUTREACH * (sum(costs.values()) - cost)
        why = f"{MOST_FOR_OUTREACH:.0%} of the other programmes' money"
    if most < cost:
        coverage = two_figures(USUAL["key_populations"]["coverage"] * most / cost)
        keys = {
            "coverage": coverage,
            "coverage_source": f"Assumed: what could be bought with {why}",
        }
        programmes["key_populations"] = programmes.get("key_populations", {}) | keys


def _rough_costs(volumes: Volumes, own: dict[str, Keys], absent: list[str]) -> dict[str, float]:
    """Each programme's money in the plan's first year, as far as it can be told without a fit."""
    patients = 1.08 * volumes.patients[1]
    sizes = volumes.key_populations["size"]
    operations = volumes.services.query("indicator == 'circumcisions'").value
    eligible = {
        "art": 0.96 * patients,
        "child_art": 0.04 * patients,
        "pmtct": 0.05 * patients,
        "return_to_care": 0.12 * patients,
        "advanced_disease": 0.05 * patients,
        **dict.fromkeys(("retention", "viral_load", "art_delivery"), patients),
        "condoms": 1.08 * volumes.aged(15, 49),
        **dict.fromkeys(("sex_work_condoms", "oral_prep"), sizes["FSW"]),
        "key_populations": sizes.sum(),
        "circumcision": operations.iloc[-1] if len(operations) else 0,
        "oral_prep_young_women": volumes.aged(15, 24) / 2,
    }
    costs = {}
    for name, usual in USUAL.items():
        keys = usual | own.get(name, {})
        if "people" in keys:
            costs[name] = 1.08 * keys["people"] * keys["unit_cost"]
        elif name in eligible and name not in absent:
            costs[name] = eligible[name] * keys.get("coverage", 1) * keys["unit_cost"]
    return costs


def _reconcile(programmes: dict[str, Keys], costs: dict[str, float], allowed: float) -> None:
    """Lower all prices alike, until the programmes cost no more than is `allowed`."""
    times = allowed / sum(costs.values())
    if times >= 1:
        return
    for name in costs:
        keys = USUAL[name] | programmes.get(name, {})
        lowered = {key: float(f"{times * keys[key]:.3g}") for key in ("unit_cost", "cost_low")}
        why = f"Assumed: {times:.0%} of the usual price, to keep within the reported total"
        lowered["cost_source"] = f"{why}. That is: {keys['cost_source']}"
        programmes[name] = programmes.get(name, {}) | lowered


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
        "reported_year": int(year),
        "reported_source": f"The country's report to UNAIDS for {year}",
        "donors": {name: int(100 * share / whole) / 100 for name, (share, _) in found.items()},
        "donors_source": how and f"Assumed alike in every programme: {how}",
    }
