"""Running a study: calibrate, project, allocate and report, keeping each stage as it ends."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
from jaxtyping import PyTree

from hivjax import files
from hivjax.core import Ensemble, Progress, Simulation, no_progress
from hivjax.core.backend.devices import in_batches
from hivjax.core.fingerprint import Fingerprint, difference, fingerprint
from hivjax.core.outputs import outputs_of
from hivjax.core.simulation import restart, simulate_concrete
from hivjax.errors import InputError, warn
from hivjax.inference import Posterior, calibrate
from hivjax.inference.diagnostics import QUANTILES
from hivjax.json_types import Json
from hivjax.report import HEADLINES
from hivjax.study import archive, funding, provenance
from hivjax.study.estimates import Estimator
from hivjax.study.folder import ARCHIVE, ESTIMATES, Writer, read_json, writing
from hivjax.study.inputs import Study, has_ages, timeline_of, with_options
from hivjax.study.manifest import description
from hivjax.study.run import Run, model_change
from hivjax.study.views import views

PROJECTED_DRAWS = 200


def run_study(
    study: str | os.PathLike[str] | Study,
    out: str | os.PathLike[str],
    *,
    allocate: bool = True,
    method: Literal["nuts", "laplace", "prior"] | None = None,
    seed: int | None = None,
    model: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: Progress = no_progress,
    solver: str | None = None,
) -> Run:
    """Run a study into the folder `out`, going on from whatever stages of it are there already.

    Args:
        study: Whatever `Study.read` takes, or a `Study` such as a country's.
        out: The run folder.
        allocate: False stops after the calibration, and reports on that alone.
        method: "nuts", "laplace" or "prior", in place of the study's.
        seed: In place of the study's.
        model: A Python file of your own, to run in place of the study's model.
        overwrite: Replace results that came from another study or other data. Stages that the
            change does not touch are kept.
        progress: Called with the current task and the share of it that is done.
        solver: "fixed" or "diffrax", in place of the study's own, for the fit and the plan.
    """
    if not isinstance(study, Study):
        chosen = Study.read(study, model=model, seed=seed, method=method, solver=solver)
    elif model:
        raise InputError("This Study has its model. Give yours to Study.read or Study.of_country.")
    else:
        chosen = with_options(study, seed, method, solver)
    _refuse_to_replace_a_table(chosen, Path(out))
    warn(chosen.warnings)
    hashes = provenance.stage_hashes(chosen)
    equations = fingerprint(chosen.model)
    with writing(Path(out), overwrite) as folder:
        change = _model_change(chosen, folder, hashes, equations)
        folder.expect(description(chosen) | {"equations": equations}, hashes, change)
        settings = chosen.settings
        wanted = allocate and bool(settings.plan or settings.funding)
        wanted = wanted and settings.calibration.method != "prior"
        to_estimate = has_ages(chosen) and not folder.has("projection")
        estimator = Estimator(chosen) if to_estimate else None
        stages: dict[str, Callable[[Study, Writer, Progress], Json]] = {
            "calibration": _calibration,
            "projection": partial(_projection, wanted, estimator),
        }
        for name, stage in (stages | {"allocation": _allocation} if wanted else stages).items():
            if folder.has(name):
                progress(f"Keeping the finished {name}", 0.0)
            else:
                folder.finish(name, hashes[name], stage(chosen, folder, progress))
        progress("Writing the report", 0.0)
        run = _stored(chosen, folder)
        contents = views(run.results)
        if settings.funding:
            contents[ARCHIVE] = archive.packed(settings, chosen.origin.tables)
        folder.write_views(contents)
    warn(text for text in run.warnings if text not in chosen.warnings)
    return run


def _refuse_to_replace_a_table(study: Study, out: Path) -> None:
    ours = out / ESTIMATES
    if has_ages(study) and ours.exists() and any(map(ours.samefile, study.origin.paths)):
        raise InputError(
            f"The study reads {ours}, and its run would write a file of that name there. Choose "
            f"another folder, such as {out / 'run'}."
        )


def _stored(study: Study, folder: Writer) -> Run:
    return Run(folder.path, folder.manifest, study.model)


def _model_change(
    study: Study, folder: Writer, hashes: dict[str, str], equations: Fingerprint
) -> str | None:
    """How the model differs from the one that made the folder's stages, if it does."""
    if "equations" in folder.manifest:
        return difference(folder.manifest["equations"], equations)
    # The first release hashed the model file's text, so its stages are judged by their contents.
    stages = folder.manifest["stages"]
    if not folder.intact("calibration"):
        stages.clear()
        return None
    for stage in [stage for stage in stages if not folder.intact(stage)]:
        del stages[stage]
    values = read_json(folder.path / "model.json")
    fit = Posterior.open(folder.path / "posterior.nc").fit
    unchanged = provenance.unchanged_old_stages(study, folder.manifest, fit, values)
    for stage in stages.keys() & unchanged:
        stages[stage]["fingerprint"] = hashes[stage]
    return model_change(_stored(study, folder)) if unchanged else None


def _calibration(study: Study, _: Writer, progress: Progress) -> Json:
    posterior = calibrate(
        study.model,
        study.rows,
        priors=study.priors,
        seed=study.settings.seed,
        solver=study.settings.solver,
        progress=progress,
        **study.settings.calibration.model_dump(),
    )
    return {
        "posterior.nc": posterior.to_xarray().to_netcdf(engine="h5netcdf"),
        "model.json": files.to_json(provenance.values_of(study.model)),
    }


def _projection(
    allocation_follows: bool,
    estimator: Estimator | None,
    study: Study,
    folder: Writer,
    progress: Progress,
) -> Json:
    progress("Projecting the epidemic", 0.0)
    plan = study.settings.plan
    posterior = _stored(study, folder).posterior
    if plan and allocation_follows:
        members = posterior.ensemble(plan.members)
        plan.compile_ahead(members, study.settings.seed, study.settings.solver)
    members = posterior.ensemble(PROJECTED_DRAWS)
    found = estimator.projection(members) if estimator else {}
    if not (estimator and study.demography):  # A country's report needs its estimates alone.
        found |= _quantiles(study, simulate_concrete(members, timeline_of(study).dates))
    return {"projection.json": files.to_json(found)}


def _quantiles(study: Study, run: Simulation) -> Json:
    """Medians and 95% intervals over the draws: of the main outputs, and some of them by group."""
    model = study.model
    own = [output.name for output in study.model.outputs]
    ratios = [name for name, output in outputs_of(model).items() if output.per]
    names = [*HEADLINES, "population", "on_art", *own]
    names += [f"{name}.{group}" for name in (*ratios, *own) for group in run.groups]
    rows = {name: np.quantile(np.asarray(run[name]), QUANTILES, axis=0) for name in names}
    return {
        "time": run.time,
        "now": timeline_of(study).now,
        "draws": run.ok.size,
        "groups": run.groups,
        "outputs": {
            name: dict(zip(("lower", "median", "upper"), quantiles, strict=True))
            for name, quantiles in rows.items()
        },
        "population_error": study.demography and model.population_error(run, study.demography),
    }


def _allocation(study: Study, folder: Writer, progress: Progress) -> Json:
    run = _stored(study, folder)
    plan = study.settings.plan
    progress("Preparing the budget decision", 0.0)
    if not plan:
        answers = funding.answers(run.planner(progress=progress), progress)
        return {"allocation.json": files.to_json(answers)}
    posterior = run.posterior
    members_at = partial(_restarted, posterior.ensemble(plan.members), timeline_of(study).dates)
    answers = plan.answers(members_at, study.settings.seed, progress, study.settings.solver)
    return {"allocation.json": files.to_json(answers)}


def _restarted(members: Ensemble, times: Sequence[float], time: float) -> Ensemble:
    """`restart`, in parts as large as the projection, whose compiled code then serves again."""
    count = len(members)
    if count <= PROJECTED_DRAWS:
        return restart(members, time, among=times)

    first = restart(members.take(slice(PROJECTED_DRAWS)), time, among=times)

    def varying(rows: np.ndarray) -> PyTree:
        part = restart(members.take(rows), time, among=times) if rows[0] else first
        return part.varying

    return replace(first, varying=in_batches(varying, count, PROJECTED_DRAWS))
