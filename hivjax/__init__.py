"""Fit HIV models to surveys, optimise treatment budgets and run scenarios, in JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hivjax import _runtime

__version__ = "0.1.0"

_runtime.configure()

# Names load on first use, so that `hivjax --help` does not wait for JAX.
_EXPORTS = {
    "errors": ("HivjaxError", "HivjaxWarning", "InputError", "SolveError"),
    "core": (
        "Ensemble",
        "Flow",
        "Linear",
        "Model",
        "Programme",
        "Simulation",
        "Steps",
        "parameter",
        "simulate",
    ),
    "models": ("load_model",),
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOMES)

if TYPE_CHECKING:
    pass


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hivjax' has no attribute '{name}'")
    return getattr(import_module(f"hivjax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
