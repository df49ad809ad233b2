"""A study as the run folder records it, so that a report needs neither the study nor its model."""

import itertools
import platform
from dataclasses import asdict
from importlib import metadata

from hivjax import __version__
from hivjax.core import Model
from hivjax.core.model import strata_of
from hivjax.core.outputs import outputs_of
from hivjax.data.observation import as_record
from hivjax.json_types import Json
from hivjax.study.inputs import Study, has_ages

LIBRARIES = ("jax", "jaxlib", "diffrax", "numpyro", "optax", "arviz", "numpy", "scipy")
# Their labels need no word before them, as "high" needs "risk".
_PLAIN_AXES = ("group", "sex", "area")


def description(study: Study) -> Json:
    """What the run folder's manifest says of a study."""
    reasons = [rule.why for source in study.settings.data for rule in source.rules if rule.why]
    held = [f"{name} is held at {value}." for name, value in study.settings.fixed.items()]
    kinds = {(r.indicator, r.residence, r.use, *r.stratum.items()): r for r in study.rows}
    return {
        "study": study.settings.model_dump(),
        "seed": study.settings.seed,
        "equations_version": study.model.equations_version,
        "inputs": study.origin.hashes,
        "versions": {"hivjax": __version__, "python": platform.python_version()}
        | {library: metadata.version(library) for library in LIBRARIES},
        "warnings": study.warnings,
        "assumptions": [*study.settings.assumptions, *reasons, *held, *study.model.assumptions],
        "outputs": {
            name: {"label": output.label, "unit": output.unit}
            for name, output in outputs_of(study.model).items()
        },
        "has_estimates": has_ages(study),
        "window": study.origin.window,
        # One row of each kind, from which `for_observations` gives the same model again.
        "example_rows": list(map(as_record, kinds.values())),
        "own_outputs": [output.name for output in study.model.outputs],
        "strata": _strata_in_words(study.model),
        "programmes": list(map(asdict, study.model.programmes)),
        "published_rules": dict(study.model.published_rules),
        "people": study.model.population_label,
        "parameters": {k: facts.description for k, facts in study.model.parameters().items()},
    }


def _strata_in_words(model: Model) -> dict[str, str]:
    """Each group, label and part of a programme's parameter, such as "women aged 15-24"."""
    strata = strata_of(model)
    planned = [model.parameters()[programme.parameter].axes for programme in model.programmes]
    labels_of = {**model.axes(), **strata.axes}
    found = {}
    for axes in filter(None, [*((axis,) for axis in strata.axes), *planned, strata.group_axes]):
        for labels in itertools.product(*(map(str, labels_of[axis]) for axis in axes)):
            parts = dict(zip(axes, labels, strict=True))
            age = parts.pop("age", None)
            text = " ".join(
                x if axis in _PLAIN_AXES else f"{axis} {x}" for axis, x in parts.items()
            )
            found[".".join(labels)] = f"{text or 'people'} aged {age}" if age else text
    return found
