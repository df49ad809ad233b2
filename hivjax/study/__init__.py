"""The study file, the run folder, and the pipeline from one to the other."""

from hivjax.study.check import check_study
from hivjax.study.differences import compare_runs
from hivjax.study.inputs import Study
from hivjax.study.pipeline import run_study
from hivjax.study.run import Run, open_run
from hivjax.study.starter import init_study

__all__ = ["Run", "Study", "check_study", "compare_runs", "init_study", "open_run", "run_study"]
