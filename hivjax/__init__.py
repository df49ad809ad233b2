"""Fit HIV models to surveys, optimise budgets and run scenarios, in JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hivjax import _runtime
from hivjax.errors import HivjaxError, HivjaxWarning, InputError, SolveError

if TYPE_CHECKING:
    from hivjax.allocation import optimize
    from hivjax.analysis import analyze, sensitivity
    from hivjax.core import (
        DelayModel,
        Ensemble,
        Flow,
        Linear,
        Model,
        Output,
        Programme,
        Simulation,
        Steps,
        parameter,
        simulate,
    )
    from hivjax.data import Observation, countries, read_data
    from hivjax.inference import Posterior, calibrate
    from hivjax.models import load_model
    from hivjax.scenarios import sweep
    from hivjax.study import Run, Study, check_study, compare_runs, init_study, open_run, run_study

__version__ = "0.2.0"
__all__ = [
    "DelayModel",
    "Ensemble",
    "Flow",
    "HivjaxError",
    "HivjaxWarning",
    "InputError",
    "Linear",
    "Model",
    "Observation",
    "Output",
    "Posterior",
    "Programme",
    "Run",
    "Simulation",
    "SolveError",
    "Steps",
    "Study",
    "analyze",
    "calibrate",
    "check_study",
    "compare_runs",
    "countries",
    "init_study",
    "load_model",
    "open_run",
    "optimize",
    "parameter",
    "read_data",
    "run_study",
    "sensitivity",
    "simulate",
    "sweep",
]

_runtime.configure()

# Names load on first use, so that `hivjax --help` does not wait for JAX.
_PACKAGES = {
    "allocation": ("optimize",),
    "analysis": ("analyze", "sensitivity"),
    "data": ("Observation", "countries", "read_data"),
    "funding": (),
    "inference": ("Posterior", "calibrate"),
    "models": ("load_model",),
    "scenarios": ("sweep",),
    "study": ("Run", "Study", "check_study", "compare_runs", "init_study", "open_run", "run_study"),
}


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return import_module(f"hivjax.{name}")
    if name not in __all__:
        raise AttributeError(f"module 'hivjax' has no attribute '{name}'")
    home = next((package for package, names in _PACKAGES.items() if name in names), "core")
    return getattr(import_module(f"hivjax.{home}"), name)


def __dir__() -> list[str]:
    return [*__all__, *_PACKAGES]
