"""The quick fits that the checks of funding share."""

from functools import cache

from experiments.output import Output
from hivjax import Study, run_study
from hivjax.funding import Planner

OUT = Output("calibration/funding")
_PROTECTED = ("art", "child_art", "pmtct", "clinical_testing", "art_delivery", "fixed_costs")
UNPROTECTED = {name: {"protected": False} for name in _PROTECTED}


@cache
def planner(country: str) -> Planner:
    study = Study.of_country(country, method="laplace")
    return run_study(study, OUT.folder / country, allocate=False, overwrite=True).planner()
