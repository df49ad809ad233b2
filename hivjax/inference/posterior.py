"""The result of a calibration, in memory and as a netCDF file."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from hivjax import __version__, files, limits
from hivjax.core import Ensemble, Model
from hivjax.data import Observation
from hivjax.errors import InputError
from hivjax.inference import diagnostics
from hivjax.inference.diagnostics import QUANTILES, Diagnostics
from hivjax.inference.log_posterior import LogPosterior, Point
from hivjax.inference.observation import ObservationOperator, series_title
from hivjax.text import words

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
CHAIN_AND_DRAW = ("chain", "draw")


class Posterior:
    """Draws of the fitted parameters, with the evidence on how far to trust them."""

    def __init__(self, groups: xr.DataTree, model: Model | None = None) -> None:
        self._groups = groups
        self._facts = json.loads(groups["posterior"].attrs["hivjax_facts"])
        axes = {str(k): v.values.tolist() for k, v in groups["posterior"].coords.items()}
        self._model = model and model.with_equations(self._facts.get("equations", 1), axes)

    @classmethod
    def open(cls, path: str | os.PathLike[str], model: Model | None = None) -> Self:
        """Read what `save` wrote. Only `ensemble` needs the model that was fitted.

        Args:
            path: A netCDF file.
            model: The one that was fitted.
        """
        try:
            with xr.open_datatree(path, engine="h5netcdf") as groups:
                version = groups["posterior"].attrs["hivjax_format_version"]
                files.refuse_newer_format(path, version, FORMAT_VERSION)
                return cls(groups.load(), model)
        except InputError:
            raise
        except (OSError, KeyError, ValueError):
            raise InputError(
                f"{path} is missing, damaged or not a posterior from hivjax. Calibrate again."
            ) from None

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a netCDF file that `arviz.from_netcdf` opens.

        Args:
            path: The file to write.
            overwrite: Replace one that is there.
        """
        files.refuse_to_overwrite(Path(path), overwrite)
        # HDF5 can crash on a full disk, so it writes to memory.
        files.write_bytes(Path(path), self._groups.to_netcdf(engine="h5netcdf"))

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """An array of (chain, draw, ...) for each fitted parameter."""
        return {str(name): rows.values for name, rows in self._group("posterior").items()}

    @cached_property
    def diagnostics(self) -> Diagnostics:
        return Diagnostics(**self._facts["diagnostics"], other_mode=self._facts.get("other_mode"))

    @property
    def warnings(self) -> list[str]:
        """All that stands against this fit: from the sampler, rows badly missed, and the data."""
        fitted = self.diagnostics.method != "prior"
        missed = diagnostics.badly_missed(self.fit) if fitted else None
        outdated = self._model and self._model.why_outdated
        found = outdated, self.diagnostics.warning, missed, *self._facts.get("data_warnings", ())
        return [text for text in found if text]

    @property
    def fit(self) -> pd.DataFrame:
        """Each observation beside the model.

        `z` is (median − observed) / standard error, and `residual` is the same on the likelihood's
        own scale. A row whose error is fitted has the latter in both. `title` and `unit` are those
        of the model's series with which the row is compared.
        """
        return _titled(self._group("fit")).to_dataframe().reset_index(drop=True)

    @property
    def loo(self) -> dict[str, float] | None:
        """PSIS-LOO's `elpd`, `se` and `effective_parameters`, after NUTS. `fit` has each k."""
        return self._facts["loo"]

    @property
    def assumptions(self) -> list[str]:
        """What had to be assumed about the observations' errors and ages."""
        return list(self._facts["assumptions"])

    def identifiability(self) -> list[str]:
        """Plain sentences on what the data settle, leave to the priors, and cannot tell apart."""
        draws = self._group("posterior"), self._group("prior")
        return diagnostics.findings(self.to_pandas(), *draws)

    def ensemble(self, draws: int = 200) -> Ensemble:
        """Up to `draws` fitted models, spread evenly over the chains, to simulate or optimise."""
        if self._model is None:
            raise InputError("This posterior was opened without its model. Pass the model too.")
        total = self.diagnostics.chains * self.diagnostics.draws
        count = min(limits.count("draws", draws, 1, limits.DRAWS), total)
        # Shuffled, so that any part of the ensemble is also a fair sample.
        chosen = np.random.default_rng(0).permutation(np.arange(count) * total // count)
        own = {
            name: rows.reshape(total, *rows.shape[2:])[chosen]
            for name, rows in self.draws.items()
            if name.partition(".")[0] in self._model.parameters()
        }
        return replace(Ensemble.of(self._model, own), warnings=tuple(self.warnings))

    def to_pandas(self) -> pd.DataFrame:
        """A row for each fitted number: median and 95% interval, after and before the data."""
        return self._group("parameters").to_dataframe()

    def to_xarray(self) -> xr.DataTree:
        """Every group of the netCDF file."""
        return self._groups.copy()

    def plot(self) -> Figure:
        """The model's median and 95% interval for each thing observed, with the data on it."""
        from hivjax.inference.plots import fit_figure

        return fit_figure(_titled(self._group("curves")), self.fit)

    def plot_priors(self) -> Figure:
        """Each parameter's prior beside its posterior."""
        from hivjax.inference.plots import prior_figure

        return prior_figure(self._group("posterior"), self._group("prior"))

    def __repr__(self) -> str:
        found = self.diagnostics
        verdict = found.warning or (
            f"Converged: R-hat at most {found.max_rhat:.3f}, bulk ESS at least "
            f"{found.min_ess_bulk:.0f}, no divergences."
        )
        table = self.to_pandas()[["median", "lower", "upper"]].to_string(float_format="%.5g")
        others = [text for text in self.warnings if text != verdict]
        return "\n".join(
            [f"Posterior of {found.chains * found.draws:,} draws. {verdict}", *others, table]
        )

    def _group(self, name: str) -> Any:
        return self._groups[name].to_dataset()


def record(
    log_posterior: LogPosterior,
    operator: ObservationOperator,
    rows: Sequence[Observation],
    points: Point,
    prior: Mapping[str, np.ndarray],
    rng: np.random.Generator,
    data_warnings: Sequence[str],
    statistics: Mapping[str, np.ndarray] | None = None,
    **found: Any,
) -> Posterior:
    """All that a calibration found, as the groups of an ArviZ file.

    Args:
        points, statistics: Arrays of (chain, draw, ...). Only NUTS has statistics.
        found: Those fields of `Diagnostics` that the draws do not show.
    """
    model = log_posterior.model
    names = log_posterior.priors.names
    chains, draws = points.ok.shape
    errors = log_posterior.error_models(operator, rows)
    posterior = _labelled(model, {name: points.values[name] for name in names})
    before = _labelled(model, {name: prior[name][None] for name in names})
    parameters = diagnostics.parameter_table(posterior, before, np.ravel(points.log_prior))
    series = np.reshape(points.shown, (chains * draws, *points.shown.shape[2:]))
    nuisance = {name: np.ravel(points.values[name]) for name in log_posterior.nuisance}
    curves = _curves(operator, series)
    which, when = operator.locate(rows)
    expected = series[:, which, when]
    predicted = np.column_stack(
        [error.replicate(expected[:, at], nuisance, rng) for at, error in enumerate(errors)]
    )
    fit = diagnostics.fit_table(rows, errors, expected, predicted, nuisance)
    fit = fit.assign(**{name: curves[name].values[which] for name in ("title", "unit")})
    fitted = fit.index[fit["use"] == "fit"].to_numpy()
    pointwise = np.asarray(points.pointwise)[..., : len(fitted)]
    repeats = predicted[:, fitted].reshape(chains, draws, -1)
    groups = {
        "posterior": posterior,
        "prior": before,
        "posterior_predictive": _draws({"observed": (("row",), repeats)}, {"row": fitted}),
        "log_likelihood": _draws({"observed": (("row",), pointwise)}, {"row": fitted}),
        "observed_data": xr.Dataset(
            {"observed": ("row", fit["observed"][fitted])}, {"row": fitted}
        ),
    }
    loo = None
    if statistics:
        groups["sample_stats"] = _draws({k: ((), v) for k, v in statistics.items()}, {})
        numbers = diagnostics.elements(posterior).to_numpy().reshape(chains, draws, -1)
        parameters = parameters.assign(**diagnostics.mixing(numbers))
        found |= {
            "max_rhat": float(parameters["rhat"].max()),
            "min_ess_bulk": float(parameters["ess_bulk"].min()),
            "min_ess_tail": float(parameters["ess_tail"].min()),
            "divergences": int(statistics["diverging"].sum()),
        }
        loo, fit.loc[fitted, "pareto_k"] = diagnostics.leave_one_out(pointwise)
    verdict = asdict(Diagnostics(chains=chains, draws=draws, **found))
    assumed = [errors[position].assumed for position in fitted]
    facts = {
        "other_mode": verdict.pop("other_mode"),  # Apart, so that version 0.1 opens the file.
        "diagnostics": verdict,
        "equations": model.equations_version,
        "loo": loo,
        "assumptions": list(dict.fromkeys(filter(None, [*assumed, *operator.notes]))),
        "data_warnings": list(data_warnings),
    }
    posterior.attrs = {
        "hivjax_format_version": FORMAT_VERSION,
        "hivjax_version": __version__,
        "hivjax_facts": json.dumps(facts),
    }
    groups |= {"fit": _table(fit), "parameters": _table(parameters), "curves": curves}
    return Posterior(xr.DataTree.from_dict(groups), model)


def _titled(table: xr.Dataset) -> xr.Dataset:
    """Version 0.1 stored no titles or units, and knew only these shares."""
    if "title" in table:
        return table
    shares = ("prevalence", "incidence", "art_coverage")
    axis = table["indicator"].dims
    sex = table["sex"].where(table.get("measured_by", xr.DataArray("")) != "antenatal", "female")
    keys = zip(table["indicator"].values, sex.values, table["residence"].values, strict=True)
    titles = [series_title(words(indicator), *people) for indicator, *people in keys]
    units = np.where(table["indicator"].isin(shares), "share", "people")
    return table.assign(title=(axis, titles), unit=(axis, units))


def _curves(operator: ObservationOperator, series: np.ndarray) -> xr.Dataset:
    indicator, sex, residence, ages, _ = map(list, zip(*operator.keys, strict=True))
    coords = {
        "quantile": list(QUANTILES),
        "time": list(operator.times),
        "indicator": ("series", indicator),
        "sex": ("series", sex),
        "residence": ("series", residence),
        "age_group": ("series", ages),
        "title": ("series", operator.titles),
        "unit": ("series", [quantity.output.unit for quantity in operator.quantities]),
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
