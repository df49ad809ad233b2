"""Uganda's advice under other costs, a weaker effect of ART, and with urban and rural areas."""

import pandas as pd

from calibration.countries.uganda import by_residence
from calibration.funding.common import OUT, planner
from hivjax import Model, Observation, Study, calibrate
from hivjax.funding import Plan, Planner

CUT = 0.7
ENDS = ("median", "lower", "upper")
# Spectrum's infectiousness of everybody on ART, relative to those off it.
SPECTRUM = dict.fromkeys(("suppressed_infectiousness", "unsuppressed_infectiousness"), 0.2)


def costs() -> None:
    for budget in (1.0, CUT):
        table = planner("Uganda").replace(budget=budget).cost_variants()
        given = table[table.variant == "as given"].set_index("programme").verdict
        overturned = table[table.verdict != table.programme.map(given)].groupby("programme").variant
        summary = pd.DataFrame({"verdict": given, "but_not_with": overturned.agg("; ".join)})
        OUT.table(f"costs-{budget}", summary.fillna("").reset_index())
        gains = table.dalys_over_protected_pro_rata
        print(
            f"DALYs averted beyond scaling the rest alike: {gains.min():,.0f} to {gains.max():,.0f}"
        )
        print(f"Searches that did not converge: {table[~table.converged].variant.nunique()}")


def _planner(study: Study, model: Model, rows: list[Observation], **priors: None) -> Planner:
    members = calibrate(model, rows, priors=priors, method="laplace").ensemble(200)
    return Planner(members, **study.settings.funding.model_dump())


def _summary(plan: Plan) -> dict[str, float]:
    money = {name: sum(by_year) / len(by_year) / 1e6 for name, by_year in plan.spending.items()}
    return money | {
        f"{harm} averted, {name}": future.averted[harm].median
        for name, future in (("best", plan), ("alike", plan.protected_pro_rata))
        for harm in ("infections", "deaths")
    }


def infectiousness() -> None:
    """The model is fitted again with it, since it changes the past too."""
    study = Study.of_country("Uganda")
    weaker = _planner(study, study.model.replace(SPECTRUM), study.rows, **dict.fromkeys(SPECTRUM))
    columns = {
        f"{name}, {budget}": _summary(each.replace(budget=budget).solve())
        for budget in (1.0, CUT)
        for name, each in (("ours", planner("Uganda")), ("Spectrum's", weaker))
    }
    OUT.table("infectiousness", pd.DataFrame(columns).round(1).reset_index())


def thesis() -> None:
    """ART's money is cut by 30%, and one group is spared. The others share the rest alike."""
    study = Study.of_country("Uganda")
    groups = [f"{area}.{sex}" for area in ("urban", "rural") for sex in ("women", "men")]
    whole = _planner(study, *by_residence(study))
    art = whole.settings["programmes"]["art"]
    split = {group.replace(".", "_"): art | {"groups": [f"{group}.15+"]} for group in groups}
    asked = whole.replace(programmes={"art": None, **split})
    today = {name: sum(asked.status_quo.spending[name]) for name in split}
    alike = asked.what_if(*({"programme": name, "relative": CUT} for name in split))
    rows = []
    for first, money in today.items():
        left = (CUT * sum(today.values()) - money) / (sum(today.values()) - money)
        future = asked.what_if(
            *({"programme": name, "relative": 1 if name == first else left} for name in split)
        )
        against = future.compared_with(alike)
        for harm in ("infections", "deaths", "dalys"):
            found = {end: round(against["averted"][harm][end], -2) for end in ENDS}
            rows.append({"first": first, "averted": harm, **found})
        rows[-1] |= {"chance": against["probability_better"], "worse_off": against["worse_off"]}
    OUT.table("thesis", pd.DataFrame(rows))
