"""A run folder, opened. Opening one never runs code."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from hivjax import files, limits, report
from hivjax.core import Ensemble, Model, Progress, no_progress
from hivjax.core.fingerprint import difference, fingerprint
from hivjax.core.simulation import restart
from hivjax.data import Observation
from hivjax.errors import InputError, warn
from hivjax.funding import Planner
from hivjax.funding.decision import Decision
from hivjax.funding.epidemic import JANUARY
from hivjax.funding.planner import planner_of
from hivjax.funding.revision import revised
from hivjax.funding.settings import Settings
from hivjax.inference import Posterior
from hivjax.json_types import Json
from hivjax.models import MODELS, load_model
from hivjax.report.funding import Funding
from hivjax.study import archive
from hivjax.study.file import validated
from hivjax.study.folder import (
    ARCHIVE,
    digest,
    read_json,
    read_manifest,
    writing,
)
from hivjax.study.provenance import unreproduced_output, with_values
from hivjax.study.views import summary, views


class Run:
    """The finished stages of a study. Get one from `run_study` or `open_run`."""

    def __init__(self, path: Path, manifest: Json, model: Model | None = None) -> None:
        self.path = path
        self._manifest = manifest
        self._model = model
        if "calibration" not in manifest["stages"]:
            raise InputError(f"{path} has no finished calibration. Run its study again to go on.")

    @cached_property
    def posterior(self) -> Posterior:
        return Posterior.open(self._file("posterior.nc"), self._fitted_model)

    @property
    def warnings(self) -> list[str]:
        """All that stands against the run's results: in its plan, its fit and its data."""
        return [*self.results.alerts, *self.results.cautions]

    @cached_property
    def allocation(self) -> Json | None:
        """The optimum and the answer to each of the plan's questions, if that stage is done."""
        return self._stage("allocation")

    @cached_property
    def summary(self) -> Json:
        """What summary.json holds."""
        return summary(self.results)

    def projection(self, draws: int = 200, *, start: float | None = None) -> Ensemble:
        """Posterior draws as they stand at `start`, to simulate, sweep or optimise.

        By default that is when the study's plan starts, or else the date of its last row. A whole
        number is the middle of a year, so a plan of money from 2027 starts at 2026.5.

        Args:
            draws: How many, at most.
            start: The date at which they stand.
        """
        study = self._manifest["study"]
        if start is not None:
            date = start
        elif study["plan"]:
            date = study["plan"]["start"]
        elif study.get("funding"):
            date = study["funding"]["start"] + JANUARY
        else:
            date = self.posterior.fit["year"].max()
        return restart(self._members(draws), date)

    def planner(
        self,
        *,
        progress: Progress = no_progress,
        parameters: Mapping[str, object] | None = None,
        optimiser: str = "optax",
        **settings: Any,
    ) -> Planner:
        """The study's funding decision, to ask further questions of.

        Args:
            progress: Called with the current task and the share of it that is done.
            parameters: Other values of the model's parameters, for every draw and all its years.
            optimiser: "optax", or "slsqp" for SciPy's, as a cross-check.
            settings: In place of the study's own, as for `Planner.replace`, or `seed` or `solver`.
        """
        study = self._manifest["study"]
        seed = limits.count("seed", settings.pop("seed", study["seed"]), 0)
        solver = settings.pop("solver", study["solver"])
        checked = revised(self._funding, settings)

        def members(count: int) -> Ensemble:
            fitted = self._members(count)
            return fitted.replace(parameters) if parameters else fitted

        return planner_of(Decision.of(members, checked, seed, solver, optimiser, progress))

    def write_study(
        self, path: str | os.PathLike[str], *, overwrite: bool = False, **settings: Any
    ) -> Path:
        """Write the run's study and its tables as one zip file, which `run_study` takes.

        Args:
            path: It ends in .zip.
            overwrite: Replace a file that is there.
            settings: In place of those of its `[funding]` section, as for `Planner.replace`.
        """
        if (path := Path(path)).suffix.lower() != ".zip":
            raise InputError(f"A study is written as a zip file. Name it {path.stem}.zip.")
        funding = revised(self._funding, settings)
        _, content, tables = archive.unpacked(self._file(ARCHIVE))
        study = validated(content, ARCHIVE).model_copy(update={"funding": funding})
        if self._fitted_model and self._fitted_model.why_outdated:
            study = study.model_copy(update={"equations": self._equations_version})
        files.refuse_to_overwrite(path, overwrite)
        files.write_bytes(path, archive.packed(study, tables))
        return path

    @property
    def _funding(self) -> Settings:
        if not (section := self._manifest["study"].get("funding")):
            raise InputError(
                f"The study of {self.path} has no [funding] section, so it has no programmes to "
                "pay for. Copy the one that `hivjax init --country` writes, and run it again."
            )
        return Settings.of(section)

    def _members(self, draws: int) -> Ensemble:
        name = self._manifest["study"]["model"]
        if self._model is None and name not in MODELS:
            raise InputError(
                f"{self.path} was fitted with {name}, and opening a run never runs code. "
                "If you trust that file, name it with --model, or with model= in open_run."
            )
        warnings = [text for text in self.warnings if text not in self.results.plan_warnings]
        if self._model is None and (change := model_change(self)):
            warnings.append(
                f"The model {name} has changed in {change} since {self.path} was "
                "fitted, so these draws may no longer fit the data. Run the study again."
            )
            warn(warnings[-1:])
        return replace(self.posterior.ensemble(draws), warnings=tuple(warnings))

    def write_report(self, *, overwrite: bool = False) -> Path:
        """Write the page and the tables again from the stored stages, and give the page's path.

        Args:
            overwrite: Replace files that have been edited since they were written.
        """
        with writing(self.path, overwrite) as folder:
            folder.write_views(views(Run(self.path, folder.manifest, self._model).results))
        return self.path / "report.html"

    def __repr__(self) -> str:
        lines = [f"Run in {self.path}", *self.warnings, *self.summary["findings"]]
        return "\n".join(lines).replace("−", "-")  # Windows's code pages have no minus sign.

    @cached_property
    def _fitted_model(self) -> Model | None:
        """The model with the values that it had in the fit, if it is bundled or was named."""
        model = self._model
        study = self._manifest["study"]
        if model is None and study["model"] in MODELS:
            model = load_model(study["model"], study["preset"])
        if model is None:
            return None
        model = model.with_equations(self._equations_version)
        if rows := [Observation(**row) for row in self._manifest.get("example_rows", ())]:
            model = model.for_observations(rows)
        return with_values(model, read_json(self._file("model.json")))

    @property
    def _equations_version(self) -> int:
        return self._manifest.get("equations_version", 1)

    @cached_property
    def results(self) -> report.Results:
        """All that its report is made from."""
        stages = self._manifest, self.posterior, self._stage("projection")
        if self.allocation and (settings := self._manifest["study"].get("funding")):
            return report.Results(*stages, None, Funding(settings, self.allocation))
        return report.Results(*stages, self.allocation)

    def _file(self, name: str) -> Path:
        path = self.path / name
        if not path.is_file() or digest(path.read_bytes()) != self._manifest["files"].get(name):
            raise InputError(
                f"{path} is missing, or has changed since it was written. Restore it, or run the "
                "study again with --overwrite."
            )
        return path

    def _stage(self, name: str) -> Any:
        return read_json(self._file(f"{name}.json")) if name in self._manifest["stages"] else None


def planner_with(run: Run, settings: Json) -> Planner:
    """A planner on a run's fit that takes none of its study's settings."""
    count = settings["draws"] + settings["held_out_draws"]
    return Planner(run._members(count), **settings)


def model_change(run: Run) -> str | None:
    """What a run's model no longer computes as it did in the fit, if anything."""
    assert run._fitted_model
    if "equations" in run._manifest:
        return difference(run._manifest["equations"], fingerprint(run._fitted_model))
    projection = run._stage("projection")
    return unreproduced_output(run.posterior, projection) if projection else None


def open_run(folder: str | os.PathLike[str], *, model: str | os.PathLike[str] | None = None) -> Run:
    """Open a run folder, and repeat its warnings.

    If a model of your own was fitted, `model` names its file to be run. It is refused unless it
    still computes what it did in the fit.

    Args:
        folder: One that `run_study` wrote.
        model: Your own model's file, if one was fitted.
    """
    manifest = read_manifest(Path(folder))
    own = load_model(model, manifest["study"]["preset"]) if model else None
    run = Run(Path(folder), manifest, own)
    if own and (change := model_change(run)):
        raise InputError(
            f"{model} has changed in {change} since {folder} was fitted, so the fit does not "
            "hold for it. Restore the model and all that it reads, or run the study again."
        )
    if own and not ("equations" in manifest or "projection" in manifest["stages"]):
        warn([f"{folder} holds nothing to check {model} against. Make sure that it is unchanged."])
    warn(run.warnings)
    return run
