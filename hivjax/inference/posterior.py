"""The result of a calibration, in memory and as a netCDF file."""

from __future__ import annotations

import json
import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from hivjax import files, limits
from hivjax.core import Ensemble, Model
from hivjax.errors import InputError
from hivjax.inference.diagnostics import Diagnostics
from hivjax.inference.identifiability import findings
from hivjax.inference.record import FORMAT_VERSION

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Posterior:
    """Draws of the fitted parameters, with the evidence on how far to trust them."""

    def __init__(self, groups: xr.DataTree, model: Model | None = None) -> None:
        self._groups, self._model = groups, model
        self._facts = json.loads(groups["posterior"].attrs["hivjax_facts"])

    @classmethod
    def open(cls, path: str | os.PathLike[str], model: Model | None = None) -> Self:
        """Read what `save` wrote. Only `ensemble` needs the model that was fitted."""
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
        """Write a netCDF file that `arviz.from_netcdf` opens."""
        files.refuse_to_overwrite(Path(path), overwrite)
        # HDF5 can crash on a full disk, so it writes to memory.
        files.write_bytes(Path(path), self._groups.to_netcdf(engine="h5netcdf"))

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """An array of (chain, draw, ...) for each fitted parameter."""
        return {str(name): rows.values for name, rows in self._group("posterior").items()}

    @cached_property
    def diagnostics(self) -> Diagnostics:
        return Diagnostics(**self._facts["diagnostics"])

    @property
    def fit(self) -> pd.DataFrame:
        """Each observation beside the model. `z` is (median − observed) / standard error."""
        return self._group("fit").to_dataframe().reset_index(drop=True)

    @property
    def loo(self) -> dict[str, float] | None:
        """PSIS-LOO's `elpd`, `se` and `effective_parameters`, after NUTS. `fit` has each k."""
        return self._facts["loo"]

    @property
    def assumptions(self) -> list[str]:
        """What had to be assumed about the observations' errors."""
        return list(self._facts["assumptions"])

    def identifiability(self) -> list[str]:
        """Plain sentences on what the data settle, leave to the priors, and cannot tell apart."""
        return findings(self.to_pandas(), self._group("posterior"), self._group("prior"))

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
        return Ensemble.of(self._model, own)

    def to_pandas(self) -> pd.DataFrame:
        """A row for each fitted number: median and 95% interval, after and before the data."""
        return self._group("parameters").to_dataframe()

    def to_xarray(self) -> xr.DataTree:
        """Every group of the netCDF file."""
        return self._groups.copy()

    def plot(self) -> Figure:
        """The model's median and 95% interval for each thing observed, with the data on it."""
        from hivjax.inference.figures import fit_figure

        return fit_figure(self._group("curves"), self.fit)

    def plot_priors(self) -> Figure:
        """Each parameter's prior beside its posterior."""
        from hivjax.inference.figures import prior_figure

        return prior_figure(self._group("posterior"), self._group("prior"))

    def __repr__(self) -> str:
        found = self.diagnostics
        verdict = found.warning or (
            f"Converged: R-hat at most {found.max_rhat:.3f}, bulk ESS at least "
            f"{found.min_ess_bulk:.0f}, no divergences."
        )
        table = self.to_pandas()[["median", "lower", "upper"]].to_string(float_format="%.5g")
        return f"Posterior of {found.chains * found.draws:,} draws. {verdict}\n{table}"

    def _group(self, name: str) -> Any:
        return self._groups[name].to_dataset()
