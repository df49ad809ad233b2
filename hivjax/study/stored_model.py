"""A model's values as JSON, so that a run keeps its meaning if a later release has new defaults."""

from typing import Any

from hivjax.core import Curve, Linear, Model, Steps

_CURVES: dict[str, type[Curve]] = {"linear": Linear, "steps": Steps}


def values_of(model: Model) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if not isinstance(value, Curve):
            return value.tolist()
        kind = next(name for name, kind in _CURVES.items() if isinstance(value, kind))
        return {"curve": kind, "times": value.times.tolist(), "values": value.values.tolist()}

    return {name: plain(value) for name, value in model.values().items()}


def with_values(model: Model, stored: dict[str, Any]) -> Model:
    return model.replace(
        {
            name: _CURVES[v["curve"]](v["times"], v["values"]) if isinstance(v, dict) else v
            for name, v in stored.items()
        }
    )
