"""All that a calibration found, as the groups of an ArviZ file."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hivjax import __version__
from hivjax.core import Model
from hivjax.data import Observation
from hivjax.inference.diagnostics import Diagnostics, leave_one_out, mixing
from hivjax.inference.identifiability import QUANTILES, elements, parameter_table
from hivjax.inference.likelihood import replicate
from hivjax.inference.precision import precision_of
from hivjax.inference.sampling import Sample
from hivjax.inference.target import Target

FORMAT_VERSION = 1
CHAIN_AND_DRAW = ("chain", "draw")


def record(
    rows: Sequence[Observation],
    sample: Sample,
    prior: Mapping[str, np.ndarray],
    method: str,
    rng: np.random.Generator,
) -> xr.DataTree:
    target, points, (chains, draws) = sample.target, sample.points, sample.z.shape[:2]
    names = target.priors.names
    posterior = _labelled(target.model, {name: points.values[name] for name in names})
    before = _labelled(target.model, {name: prior[name][None] for name in names})
    parameters = parameter_table(posterior, before, np.ravel(points.log_prior))
    series = np.reshape(points.series, (chains * draws, *points.series.shape[2:]))
    values = {name: np.ravel(rows) for name, rows in points.values.items() if rows.ndim == 2}
    fit = _fit_table(rows, series[:, *target.series.locate(rows)], values, rng)
    fitted = fit.index[fit["use"] == "fit"].to_numpy()
    groups = {
        "posterior": posterior,
        "prior": before,
        "log_likelihood": _draws({"observed": (("row",), points.pointwise)}, {"row": fitted}),
        "observed_data": xr.Dataset(
            {"observed": ("row", fit["observed"][fitted])}, {"row": fitted}
        ),
    }
    found: dict[str, Any] = {}
    loo = None
    if sample.statistics is not None:
        statistics = {k: ((), v) for k, v in sample.statistics._asdict().items() if k != "z"}
        groups["sample_stats"] = _draws(statistics, {})
        mixed = mixing(elements(posterior).to_numpy().reshape(chains, draws, -1))
        parameters = parameters.assign(**mixed._asdict())
        found = {
            "max_rhat": float(mixed.rhat.max()),
            "min_ess_bulk": float(mixed.ess_bulk.min()),
            "min_ess_tail": float(mixed.ess_tail.min()),
            "divergences": int(sample.statistics.diverging.sum()),
        }
        loo, fit.loc[fitted, "pareto_k"] = leave_one_out(np.asarray(points.pointwise))
    found |= {name: getattr(sample, name) for name in ("solver_error", "dropped", "restarts")}
    assumed = (precision_of(row).assumed for row in rows if row.use == "fit")
    facts = {
        "diagnostics": asdict(Diagnostics(method, chains, draws, **found)),
        "loo": loo,
        "assumptions": list(dict.fromkeys(filter(None, assumed))),
    }
    groups["posterior"].attrs = {
        "hivjax_format_version": FORMAT_VERSION,
        "hivjax_version": __version__,
        "hivjax_facts": json.dumps(facts),
    }
    groups |= {
        "fit": _table(fit),
        "parameters": _table(parameters),
        "curves": _curves(target, series),
    }
    return xr.DataTree.from_dict(groups)


def _fit_table(
    rows: Sequence[Observation],
    expected: np.ndarray,
    nuisance: Mapping[str, np.ndarray],
    rng: np.random.Generator,
) -> pd.DataFrame:
    """A row for each observation, beside the model's value and what a repeat of it might find."""
    table = []
    for row, modelled in zip(rows, expected.T, strict=True):
        precision = precision_of(row)
        repeats = replicate(row, precision, modelled, nuisance, rng)
        lower, median, upper = np.quantile(modelled, QUANTILES)
        low, centre, high = np.quantile(repeats, QUANTILES)
        # Clinics and counts scatter far more than their size implies, by an amount that is fitted.
        scattered = row.kind in ("antenatal", "count") and high > low
        se = np.std(repeats) if scattered else precision.se
        table.append(
            {
                **{name: getattr(row, name) for name in ("year", "indicator", "sex", "residence")},
                **{name: getattr(row, name) or "" for name in ("age_group", "site", "bound")},
                "kind": row.kind if row.use == "fit" else "check",
                "use": row.use,
                "measured_by": row.kind,
                "observed": row.value,
                "se": se,
                "median": median,
                "lower": lower,
                "upper": upper,
                "predicted_lower": low,
                "predicted_upper": high,
                "z": ((centre if scattered else median) - row.value) / se,
                "pareto_k": np.nan,
                "source": row.source,
            }
        )
    return pd.DataFrame(table).rename_axis("row")


def _curves(target: Target, series: np.ndarray) -> xr.Dataset:
    indicator, sex, residence = map(list, zip(*target.series.keys, strict=True))
    coords = {
        "quantile": list(QUANTILES),
        "time": list(target.series.times),
        "indicator": ("series", indicator),
        "sex": ("series", sex),
        "residence": ("series", residence),
    }
    value = ("quantile", "series", "time"), np.quantile(series, QUANTILES, axis=0)
    return xr.Dataset({"value": value}, coords)


def _labelled(model: Model, values: Mapping[str, Any]) -> xr.Dataset:
    def axes(name: str) -> tuple[str, ...]:
        if name.partition(".")[0] not in model.parameters():
            return ()
        whole, index = model.locate(name)
        return model.parameters()[whole].axes[len(index) :]

    coords = {axis: list(model.axes()[axis]) for name in values for axis in axes(name)}
    return _draws({name: (axes(name), rows) for name, rows in values.items()}, coords)


def _draws(variables: Mapping[str, tuple[tuple[str, ...], Any]], coords: Any) -> xr.Dataset:
    data = xr.Dataset(
        {k: ((*CHAIN_AND_DRAW, *axes), np.asarray(v)) for k, (axes, v) in variables.items()}, coords
    )
    return data.assign_coords({axis: np.arange(data.sizes[axis]) for axis in CHAIN_AND_DRAW})


def _table(frame: pd.DataFrame) -> xr.Dataset:
    """A table as plain NumPy columns, which every netCDF library reads."""
    axis = str(frame.index.name)
    columns = {name: (axis, np.array(column.tolist())) for name, column in frame.items()}
    return xr.Dataset(columns, {axis: np.array(frame.index.tolist())})
