"""The people whom each country serves: its tests, condoms, PrEP and patients."""

from pathlib import Path
from typing import Any

import pandas as pd

from calibration.countries.tables.common import read, two_figures
from calibration.countries.tables.condoms import HEADROOM

YEAR = 2024
# All assumed. Tests in pregnancy and infancy for each birth, and shares of all reported tests.
TESTS_A_BIRTH = 1.2
FOR_ILLNESS = 0.15
MAX_CLINICAL = 0.6
INDEX = 0.06
# Self-tests are reported apart from other tests, so these are beside that total.
SELF_TESTS = 0.05
ACTS_A_YEAR = 90
PAID_ACTS_A_YEAR = 750
EFFICACY = 0.8
# The publisher's table looks incomplete in these.
PARTIAL = {"tests": {"LSO"}, "condoms": {"NGA"}}

Keys = dict[str, Any]


class Volumes:
    """One country's figures for about `YEAR`."""

    def __init__(self, source: Path, iso3: str) -> None:
        self.source = source
        self.iso3 = iso3
        people = read(source / "demography/population.csv.gz")
        self.people = people.query("iso3 == @iso3 and year == @YEAR")
        self.births = self._table("demography/yearly.csv").query("year == @YEAR").births.item()
        self.services = self._table("programmes/pmtct_vmmc_prep.csv")
        self.key_populations = self._table("key_populations/national_goals.csv").set_index("group")
        self._reports = read(source / "programmes/volumes_latest.csv").set_index("iso3")
        counts = read(source / "unaids/number_on_art.csv").query("age_group == sex == 'all'")
        self._on_art = counts.sort_values("round").groupby(["iso3", "year"]).on_art.last()

    def _table(self, name: str) -> pd.DataFrame:
        table = read(self.source / name)
        return table[table.iso3 == self.iso3]

    @property
    def patients(self) -> tuple[int, float]:
        """The year of the latest count, and that count."""
        counts = self._on_art[self.iso3]
        return int(counts.index[-1]), float(counts.iloc[-1])

    def aged(self, first: int, last: int) -> float:
        return float(self.people.query("@first <= age_from <= @last").population.sum())

    def total(self, column: str) -> tuple[float, str]:
        """The reported tests or condoms, or else a stand-in, with the start of its source."""
        counts = self._reports[column].drop(list(PARTIAL[column]))
        if self.iso3 in counts.index:
            count = float(counts[self.iso3])
            return (
                count,
                f"Assumed: a share of the {count:,.0f} {column} reported to UNAIDS in 2025",
            )
        each = (counts / self._on_art.xs(YEAR, level="year")).median()
        return each * self.patients[1], (
            f"Stand-in: a share of {each:.3g} {column} for each person on ART, the median of the "
            "countries that reported to UNAIDS in 2025"
        )

    def tests(self) -> dict[str, Keys]:
        """The year's tests, shared among the four programmes."""
        total, why = self.total("tests")
        clinical = min(TESTS_A_BIRTH * self.births / total + FOR_ILLNESS, MAX_CLINICAL)
        shares = {
            "clinical_testing": clinical,
            "index_testing": INDEX,
            "self_testing": SELF_TESTS,
            "testing": 1 - clinical - INDEX,
        }
        found = {name: _counted(share * total, why) for name, share in shares.items()}
        found["self_testing"]["coverage_source"] = "Assumed: one for every twenty other tests"
        return found

    def condoms(self, paid_use: float) -> dict[str, Keys]:
        """Up to half of those handed out are for sex work, where `paid_use` of acts have one."""
        total, why = self.total("condoms")
        paid_acts = self.key_populations["size"]["FSW"] * PAID_ACTS_A_YEAR
        supplied = two_figures(min(paid_use, total / 2 / paid_acts))
        others = (total - supplied * paid_acts) / ACTS_A_YEAR
        general = _counted(others, f"{why}, at {ACTS_A_YEAR} a person")
        found = {"condoms": general | {"saturation": 0.5, "max_growth": 1.4}}
        if supplied < two_figures(paid_use):
            found["sex_work_condoms"] = {
                "coverage": supplied,
                "coverage_source": f"{why}. It is half of them, and sex workers buy the others",
                "saturation": round(supplied + HEADROOM, 2),
                # The acts that it is for bear more of the risk, since the others have a condom.
                "risk_ratio": two_figures(1 / (1 - EFFICACY * (paid_use - supplied))),
            }
        return found

    def prep(self) -> dict[str, Keys]:
        users = self.services.query(
            "indicator == 'people_on_prep' and year >= 2022 and value_is != '<'"
        )
        if users.empty:
            return {}
        latest = users.loc[users.year.idxmax()]
        workers = self.key_populations.loc["FSW"]
        uninfected = workers["size"] * (1 - workers.prevalence)
        years = latest.value / 2
        of_workers = min(years / 3 / uninfected, 0.2)
        young = self.people.query("sex == 'female' and 15 <= age_from < 25").population.sum()
        shares = of_workers, min((years - of_workers * uninfected) / young, 0.2)
        why = (
            f"Assumed: {latest.value:,.0f} users in {latest.year} (UNAIDS) for half a year each, "
            "up to a third of them sex workers and the rest young women"
        )
        return {
            name: {"coverage": two_figures(share), "coverage_source": why}
            for name, share in zip(("oral_prep", "oral_prep_young_women"), shares, strict=True)
        }


def _counted(people: float, why: str) -> Keys:
    """An empty coverage takes the place of the usual one."""
    count = int(float(f"{people:.3g}"))
    return {"people": count, "people_year": YEAR, "coverage": "", "coverage_source": why}
