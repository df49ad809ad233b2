"""Running one part of the evidence over countries, and keeping each country's result."""

import hashlib
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

import hivjax
from experiments.output import Output
from hivjax import HivjaxError, HivjaxWarning, Posterior, Study, calibrate, files
from hivjax.data import Country

OUT = Output("calibration/countries")
_PACKAGE = Path(hivjax.__file__).parent
# A kept result is used again only while these are unchanged.
_INPUTS = ("core", "inference", "models/cascade", "data/bundled")


@dataclass(frozen=True)
class Part:
    """One question, asked of each of some countries.

    Attributes:
        measure: A country's rows of results, given the method of fitting.
        summarise: The tables to show, by name, from all countries' rows.
    """

    name: str
    countries: Callable[[], Sequence[Country]]
    method: str
    measure: Callable[[Country, str], pd.DataFrame]
    summarise: Callable[[pd.DataFrame], dict[str, pd.DataFrame]]

    def run(self, chosen: Sequence[Country], method: str | None) -> list[str]:
        """Measure what is not yet kept and write the summaries. Returns the failures."""
        method = method or self.method
        tables = []
        failures = []
        for country in chosen or self.countries():
            try:
                tables.append(self._result(country, method))
            except HivjaxError as error:
                failures.append(f"{self.name}, {country.name}: {error}")
                print(failures[-1], flush=True)
        summaries = self.summarise(pd.concat(tables, ignore_index=True)) if tables else {}
        for name, table in summaries.items():
            OUT.table(f"{name}-{method}", table.round(4))
        return failures

    def _result(self, country: Country, method: str) -> pd.DataFrame:
        path = kept(self.name, method) / f"{country.iso3}.csv"
        if not path.exists():
            started = time.monotonic()
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", HivjaxWarning)
                table = self.measure(country, method)
            files.write_csv(path, table)
            print(f"{self.name}, {country.name}: {time.monotonic() - started:.0f} s", flush=True)
        table = pd.read_csv(path)
        table.insert(0, "country", country.name)
        return table


def _version() -> str:
    paths = (path for name in _INPUTS for path in sorted((_PACKAGE / name).rglob("*")))
    texts = (path.read_bytes() for path in paths if path.suffix in (".py", ".csv", ".toml"))
    return hashlib.sha256(b"".join(texts)).hexdigest()[:8]


_VERSION = _version()


def kept(part: str, method: str) -> Path:
    return OUT.folder / _VERSION / f"{part}-{method}"


def fitted(study: Study) -> Posterior:
    """The study's calibration, as `hivjax run` does it."""
    settings = study.settings
    options = settings.calibration.model_dump()
    return calibrate(study.model, study.rows, priors=study.priors, seed=settings.seed, **options)


def national_totals(fit: pd.DataFrame, years: Sequence[int]) -> pd.DataFrame:
    """A fit's rows for UNAIDS's people with HIV, infections and deaths at all ages."""
    rows = fit.query("measured_by == 'estimate' and age_group == 'all' and bound == ''")
    counts = rows.indicator.isin(["plhiv", "new_infections", "hiv_deaths"])
    columns = ["year", "indicator", "use", "observed", "median", "lower", "upper"]
    return rows.loc[counts & rows.year.isin(years), columns]
