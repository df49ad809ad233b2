"""From a study file to checked inputs, before any slow work begins."""

import inspect
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
from numpyro.distributions import Distribution

from hivjax import files
from hivjax.core import Model
from hivjax.core.model import strata_of
from hivjax.core.services import ServiceModel
from hivjax.core.solvers import solver_named
from hivjax.core.strata import AGE
from hivjax.data import Demography, Observation, country, read_demography
from hivjax.data.observation import with_outputs
from hivjax.errors import InputError, unknown_name, warn
from hivjax.inference import numpyro_model
from hivjax.inference.log_posterior import LogPosterior
from hivjax.inference.observation import checked_rows
from hivjax.json_types import Json
from hivjax.models import MODELS, load_model
from hivjax.models.catalogue import DEFAULT_MODEL
from hivjax.section import salvaged
from hivjax.study import currency, draft, funding
from hivjax.study.draft import Draft
from hivjax.study.file import FORMAT_VERSION, StudyFile, validated
from hivjax.study.folder import digest
from hivjax.study.mistakes import Mistakes
from hivjax.study.sources import fitting_warnings, located
from hivjax.study.window import RULES, with_window


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """A study with its files read and checked. Get one from `read` or `of_country`.

    Attributes:
        settings: What the study file says.
        model: With the study's demography and fixed values.
        rows: The observations, after the study's rules.
        priors: The study's own, for `calibrate`. A fixed parameter has None.
        warnings: What needs care in the data and the demography.
    """

    settings: StudyFile
    model: Model
    rows: list[Observation]
    priors: dict[str, Distribution | None]
    demography: Demography | None
    warnings: list[str]
    _hashes: dict[str, str]  # The SHA-256 of each file, by its name in the study.
    _paths: tuple[Path, ...]  # Of its tables.
    _tables: dict[str, bytes]  # By their names in the study.
    _window: str  # Why some estimates are not fitted.

    @classmethod
    def read(
        cls,
        name: str | os.PathLike[str],
        *,
        model: str | os.PathLike[str] | None = None,
        seed: int | None = None,
        method: str | None = None,
        solver: str | None = None,
        estimates: str | None = None,
    ) -> Self:
        """Read a study.

        Args:
            name: A TOML file, a workbook, a Spectrum file, a study.zip or a bundled study's name.
            model: A Python file of your own, in place of the study's model.
            seed: In place of the study's.
            method: "nuts", "laplace" or "prior", in place of the study's.
            solver: "fixed" or "diffrax", in place of the study's.
            estimates: "fit", "check" or "follow", in place of the study's key of that name.
        """
        keys = {"seed": seed, "method": method, "solver": solver, "estimates": estimates}
        return cls._opened(name, keys, model)._ready()

    @classmethod
    def of_country(
        cls,
        name: str,
        *,
        model: str | os.PathLike[str] | None = None,
        preset: str | None = None,
        seed: int | None = None,
        method: str | None = None,
        solver: str | None = None,
        estimates: str | None = None,
        leave_out: Callable[[Observation], bool] | None = None,
    ) -> Self:
        """The bundled study of one of `hivjax.countries()`, which `init_study` also writes.

        Args:
            name: Its ISO code, or any usual spelling.
            model: As for `read`.
            preset: One of the model's.
            seed: As for `read`.
            method: As for `read`.
            solver: As for `read`.
            estimates: As for `read`.
            leave_out: Tells rows that are to be predicted and not fitted. Which estimates are
                fitted then follows from the surveys that remain.
        """
        keys = {"seed": seed, "method": method, "solver": solver, "estimates": estimates}
        return cls._opened_country(name, keys | {"preset": preset}, model, leave_out)._ready()

    @classmethod
    def _opened(
        cls,
        name: str | os.PathLike[str],
        keys: Json,
        model: str | os.PathLike[str] | None = None,
        is_spectrum: bool = False,
    ) -> Self:
        """`read`, without the checks that must trace the model."""
        with draft.opened(name, keys.get("estimates"), is_spectrum) as found:
            study = cls._of(found, keys, model)
        return study if found.folder == found.path.parent else replace(study, _paths=(found.path,))

    @classmethod
    def _opened_country(
        cls,
        name: str,
        keys: Json,
        model: str | os.PathLike[str] | None = None,
        leave_out: Callable[[Observation], bool] | None = None,
    ) -> Self:
        found = draft.of_country(country(name))
        if model and not isinstance(load_model(model, keys.get("preset")), ServiceModel):
            del found.content["funding"]
        return cls._of(found, keys, model, leave_out)

    @classmethod
    def _of(
        cls,
        found: Draft,
        keys: Json,
        model: str | os.PathLike[str] | None,
        leave_out: Callable[[Observation], bool] | None = None,
    ) -> Self:
        """Each step goes on past a mistake as well as it can, so that all are listed at once."""
        mistakes = found.mistakes
        content = _changed(found.content, **keys) | ({"model": Path(model).name} if model else {})
        settings = _settings(content, mistakes)
        loaded = _model(settings, model, mistakes)
        if content.get("plan") is not None and not loaded.programmes:
            raise InputError(
                f"{found.path} has a [plan], but the model {settings.model} has no programmes to "
                "spend on. Remove every [plan...] section, or choose a model that has programmes. "
                "Money for cascade is planned under [funding]."
            )
        before = len(mistakes)
        demography = None
        with mistakes.noting():
            demography = _demography(settings, loaded, found.folder)
        rows, warnings, window = _rows(settings, loaded, found, leave_out)
        loaded = loaded.for_observations(rows)
        has_all_groups = len(mistakes) == before
        with mistakes.noting():
            loaded = loaded.with_demography(demography) if demography else loaded
        for name in settings.fixed:
            with mistakes.noting("fixed", name):
                if name in settings.priors:
                    raise InputError("it is under both [fixed] and [priors]. Keep one.")
                loaded.locate(name)
        if settings.funding:
            faults = funding.mistakes(settings.funding, loaded)
            sure = (fault for fault in faults if has_all_groups or "groups" not in fault.keys)
            mistakes.extend(sure, ("funding",))
            warnings += funding.doubts(settings.funding, loaded)
            warnings += currency.doubts(settings.funding, settings.country)
        mistakes.raise_any()
        with mistakes.noting("fixed"):
            loaded = loaded.replace(settings.fixed)
        mistakes.raise_any()

        named = filter(None, (settings.demography, *(source.file for source in settings.data)))
        paths = {file: located(found.folder, file) for file in named}
        tables = {file: table.read_bytes() for file, table in paths.items()}
        if model and str(model) not in MODELS:
            paths[settings.model] = Path(inspect.getfile(type(loaded)))
        hashes = {found.path.name: digest(found.source)}
        hashes |= {file: digest(path.read_bytes()) for file, path in paths.items()}
        kept = hashes, tuple(paths.values()), tables, window
        study = cls(settings, loaded, rows, {}, demography, [], *kept)
        warnings += _extrapolations(demography, study._end) if demography else []
        return replace(study, warnings=[*settings.warnings, *map(mistakes.reworded, warnings)])

    def _ready(self) -> Self:
        """With its priors, having refused any prior, row or plan that the slow work would."""
        priors: dict[str, Distribution | None] = dict.fromkeys(self.settings.fixed)
        priors |= {name: prior.to_numpyro() for name, prior in self.settings.priors.items()}
        LogPosterior.of(self.model, checked_rows(self.model, self.rows)[0], priors)
        if self.settings.plan:
            self.settings.plan.check(self.model)
        if self.settings.funding:
            funding.refuse_programmes_for_nobody(self.settings.funding, self.model)
        return replace(self, priors=priors)

    def _with(self, seed: int | None, method: str | None, solver: str | None) -> Self:
        content = _changed(self.settings.model_dump(), seed, method, solver=solver)
        return replace(self, settings=validated(content, "The study"))

    def numpyro_model(self, *, solver: str | None = None) -> Callable[..., Model]:
        """What the study's calibration samples, for numpyro's MCMC, SVI and Predictive.

        `hivjax.inference.numpyro_model` describes the function's sites and arguments.

        Args:
            solver: "fixed" or "diffrax", in place of the study's.
        """
        warn(self.warnings)
        solver = solver or self.settings.solver
        return numpyro_model(self.model, self.rows, priors=self.priors, solver=solver)

    def __repr__(self) -> str:
        fitted = sum(row.use == "fit" for row in self.rows)
        return f"Study of {self.settings.model}, with {fitted} of {len(self.rows)} rows to fit"

    @property
    def _has_ages(self) -> bool:
        return AGE in strata_of(self.model).axes

    @property
    def _now(self) -> float:
        """When history ends and projections begin."""
        if self.settings.plan:
            return self.settings.plan.start
        last = max(row.year for row in self.rows)
        return min(last, self.settings.funding.start - 1) if self.settings.funding else last

    @property
    def _end(self) -> float:
        if self.settings.funding:
            return max(self._now, self.settings.funding.calendar[-1])
        return self._now + (self.settings.plan.years if self.settings.plan else 0)

    @property
    def _times(self) -> list[float]:
        """The dates of the projection."""
        return np.union1d(np.arange(self.model.start, self._end), [self._now, self._end]).tolist()


def _settings(content: Json, mistakes: Mistakes) -> StudyFile:
    """As much of the study as has no mistake."""
    version = content.get("format_version", FORMAT_VERSION)
    files.refuse_newer_format(mistakes.file, version, FORMAT_VERSION)
    content, unconverted = currency.converted(content)
    settings, found = salvaged(StudyFile, content)
    mistakes.extend([*found, *unconverted])
    if settings is None:
        mistakes.raise_any()
    assert settings
    return settings


def _model(settings: StudyFile, own: str | os.PathLike[str] | None, mistakes: Mistakes) -> Model:
    """The study's model, or after a mistake in its name the one that was most likely meant."""
    if own:
        model = load_model(own, settings.preset)
    else:
        model = load_model("cascade" if settings.funding else DEFAULT_MODEL)
        with mistakes.noting("model"):
            model = load_model(_bundled(settings.model))
            with mistakes.noting("preset"):
                model = load_model(settings.model, settings.preset)
    with mistakes.noting("equations"):
        return model.with_equations(settings.equations) if settings.equations else model
    return model


def _bundled(name: str) -> str:
    if ".py" in name:
        raise InputError(
            f"A study file never runs code, and {name} is code. If you trust it, name it yourself "
            "with --model, or with model= in Python."
        )
    if name not in MODELS:
        raise unknown_name("model", name, MODELS)
    return name


def _demography(study: StudyFile, model: Model, folder: Path) -> Demography | None:
    if model.needs_demography != bool(study.demography):
        raise InputError(
            f"The model {study.model} takes no demography. Remove that key."
            if study.demography
            else f'The {study.model} model needs your population. Add demography = "file.csv" to '
            "the study; `hivjax init` writes a table as an example."
        )
    if not study.demography:
        return None
    return read_demography(located(folder, study.demography), country=study.country)


def _extrapolations(demography: Demography, end: float) -> list[str]:
    """What the reader had to fill in, and the years for which there are no figures at all."""
    last = demography.years[-1]
    beyond = (
        f"The demography ends in {last:g}, so the population from then to {end:g} is extrapolated "
        "at its last year's rates, and every count of people may be well off. Add the later years."
    )
    return [*demography.notes, *([beyond] if end > last + 1 else [])]


def _rows(
    settings: StudyFile,
    model: Model,
    found: Draft,
    leave_out: Callable[[Observation], bool] | None,
) -> tuple[list[Observation], list[str], str]:
    """The rows after every rule, their warnings, and why some estimates are not fitted."""
    own = {output.name: output.label for output in model.outputs}
    axes = strata_of(model).axes
    rows: list[Observation] = []
    warnings: list[str] = []
    for source in settings.data:
        with found.mistakes.noting():
            some, doubts = source.read(found.folder, settings.country, axes=axes, outputs=own)
            rows += some
            warnings += doubts
    if found.mistakes:  # The rules would only find fault with what is missing.
        return rows, warnings, ""
    rows, left_out = with_outputs(rows, own)
    warnings += left_out
    rows = [replace(row, use="check") if leave_out and leave_out(row) else row for row in rows]
    rows, window = with_window(rows, settings.estimates)
    warnings += fitting_warnings(rows, axes, settings.estimates == "follow")
    if early := [row for row in rows if row.use == "check" and row.year < model.start]:
        rows = [row for row in rows if row not in early]
        warnings.append(f"{len(early)} rows to check precede the model, and are left out.")
    return rows, warnings, window


def _changed(
    content: Json,
    seed: int | None = None,
    method: str | None = None,
    **keys: str | None,
) -> Json:
    """A study's keys, with those that are given in their place."""
    if (solver := keys.get("solver")) is not None:
        solver_named(solver)
    if (estimates := keys.get("estimates")) not in (None, *RULES):
        raise unknown_name("choice of estimates", estimates, RULES)
    given: dict[str, object] = {"seed": seed, **keys}
    if method and isinstance(calibration := content.get("calibration", {}), dict):
        given["calibration"] = calibration | {"method": method}
    return content | {key: value for key, value in given.items() if value is not None}
