"""What a run's stages were made from, and whether that still holds."""

import json
from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro.distributions import Distribution, biject_to

from hivjax.core import Curve, Linear, Model, Steps
from hivjax.core.backend.compile import QUICKLY
from hivjax.core.simulation import simulate_concrete
from hivjax.data import Observation
from hivjax.inference import Posterior
from hivjax.json_types import Json
from hivjax.study.file import StudyFile
from hivjax.study.folder import digest
from hivjax.study.inputs import Study, timeline_of

_CURVES: dict[str, type[Curve]] = {"linear": Linear, "steps": Steps}
_CALIBRATION_KEYS = {"seed", "solver", "priors", "calibration"}
# A stored projection is reproduced if no median is off by more than this share of its largest.
REPRODUCED = 1e-4


def values_of(model: Model) -> Json:
    """A model's values as JSON, so that a run keeps its meaning if the defaults change."""

    def plain(value: Any) -> Any:
        if not isinstance(value, Curve):
            return value.tolist()
        kind = next(name for name, kind in _CURVES.items() if isinstance(value, kind))
        return {"curve": kind, "times": value.times.tolist(), "values": value.values.tolist()}

    return {name: plain(value) for name, value in model.values().items()}


def with_values(model: Model, stored: Json) -> Model:
    return model.replace(
        {
            name: _CURVES[v["curve"]](v["times"], v["values"]) if isinstance(v, dict) else v
            for name, v in stored.items()
        }
    )


def stage_hashes(study: Study) -> dict[str, str]:
    """For each stage, a hash of all that it depends on but the equations, which have their own.

    Whatever stands at its default is left out, so that a new key or column changes no hash.
    """
    settings = study.settings
    model = study.model
    calibration = _hash(
        settings.model_dump(include=_CALIBRATION_KEYS, exclude_defaults=True),
        values_of(model),
        list(map(_stated, study.rows)),
        _prior_densities({**model.priors(), **study.priors}),
    )
    projection = _hash(
        calibration,
        timeline_of(study).now,
        timeline_of(study).end,
        [output.name for output in model.outputs],
    )
    section = settings.plan or settings.funding
    plan = section and section.model_dump(exclude_defaults=True)
    allocation = _hash(projection, plan, list(map(asdict, model.programmes)))
    return {"calibration": calibration, "projection": projection, "allocation": allocation}


def unchanged_old_stages(
    study: Study, manifest: Mapping[str, Any], fit: pd.DataFrame, values: Any
) -> list[str]:
    """The stages that `study` shares with a run whose hashes were of its model file's text."""
    then = StudyFile.model_validate(manifest["study"])
    now = study.settings
    keys = _CALIBRATION_KEYS | {"model", "preset", "data"}
    # Only the text of a model's own file shows whether its priors are the same.
    named = [now.model, *(source.file for source in now.data)]
    rows_then = fit[["year", "observed", "use"]].to_numpy().tolist()
    rows_now = [(float(row.year), float(row.value), row.use) for row in study.rows]
    if (
        then.model_dump(include=keys) != now.model_dump(include=keys)
        or any(manifest["inputs"].get(name) != study.origin.hashes.get(name) for name in named)
        or _hash(values, rows_then) != _hash(values_of(study.model), rows_now)
    ):
        return []
    if then.plan == now.plan:
        return ["calibration", "projection", "allocation"]
    spans = [plan and (plan.start, plan.years) for plan in (then.plan, now.plan)]
    return ["calibration", "projection"] if spans[0] == spans[1] else ["calibration"]


def unreproduced_output(posterior: Posterior, projection: Mapping[str, Any]) -> str | None:
    """For a run without a fingerprint: an output of its projection that the model does not give."""
    run = simulate_concrete(posterior.ensemble(projection["draws"]), projection["time"])
    for name, stored in projection["outputs"].items():
        allowed = REPRODUCED * np.abs(stored["median"]).max() + 1e-12
        if name not in run.names() or not np.allclose(
            np.median(run[name], axis=0), stored["median"], rtol=0, atol=allowed
        ):
            return f"the output '{name}'"
    return None


def _stated(row: Observation) -> dict[str, object]:
    given = {field.name: (getattr(row, field.name), field.default) for field in fields(row)}
    return {name: value for name, (value, default) in given.items() if value not in (default, {})}


def _prior_densities(priors: Mapping[str, Distribution | None]) -> Json:
    """Each prior's log density at a few points, which is the same however it is written."""

    def densities(prior: Distribution) -> tuple[jax.Array, jax.Array]:
        onto = biject_to(prior.support)
        shape = onto.inverse_shape(prior.shape())
        offsets = np.linspace(0, 1, np.prod(shape, dtype=int)).reshape(shape)
        points = onto(jnp.stack([offsets + z for z in (-5.1, -1.3, 0.7)]))
        return points, prior.log_prob(points)

    fitted = {name: prior for name, prior in priors.items() if prior is not None}
    found = jax.jit(lambda: {k: densities(v) for k, v in fitted.items()}, compiler_options=QUICKLY)
    return jax.tree.map(lambda array: array.tolist(), found())


def _hash(*parts: object) -> str:
    """Numbers are rounded, since their last bits differ between library versions."""
    rounded = json.loads(json.dumps(parts), parse_float=lambda text: f"{float(text):.9g}")
    return digest(json.dumps(rounded, sort_keys=True).encode())
