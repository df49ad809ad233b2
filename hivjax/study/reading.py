"""From a draft of a study to its checked settings, model and rows."""

import inspect
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from hivjax import files, limits
from hivjax.core import Model
from hivjax.core.model import strata_of
from hivjax.core.solvers import solver_named
from hivjax.data import Demography, Observation, read_demography
from hivjax.data.formats.text import read_bytes
from hivjax.data.observation import with_outputs
from hivjax.errors import InputError, unknown_name
from hivjax.json_types import Json
from hivjax.models import MODELS, load_model
from hivjax.models.catalogue import DEFAULT_MODEL
from hivjax.section import salvaged
from hivjax.study import currency, funding
from hivjax.study.draft import Draft
from hivjax.study.file import FORMAT_VERSION, StudyFile
from hivjax.study.folder import digest
from hivjax.study.mistakes import Mistakes
from hivjax.study.sources import fitting_warnings
from hivjax.study.timeline import Timeline
from hivjax.study.window import RULES, with_window


class Origin(NamedTuple):
    """What a study was read from.

    Attributes:
        hashes: The SHA-256 of each file, by its name in the study.
        paths: The files on disk that hold its tables.
        tables: Their content, by their names in the study.
        window: Why some estimates are not fitted.
    """

    hashes: dict[str, str]
    paths: tuple[Path, ...]
    tables: dict[str, bytes]
    window: str


class Inputs(NamedTuple):
    """The fields of a `Study` that can be known without tracing its model."""

    settings: StudyFile
    model: Model
    rows: list[Observation]
    demography: Demography | None
    warnings: list[str]
    origin: Origin


def read_inputs(
    found: Draft,
    keys: Json,
    model: str | os.PathLike[str] | None,
    leave_out: Callable[[Observation], bool] | None = None,
) -> Inputs:
    """Each step goes on past a mistake as well as it can, so that all are listed at once."""
    mistakes = found.mistakes
    content = with_keys(found.content, **keys) | ({"model": Path(model).name} if model else {})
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
        demography = _demography(settings, loaded, found)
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

    if demography:
        warnings += _extrapolations(demography, Timeline.of(settings, loaded, rows).end)
    warnings = [*settings.warnings, *map(mistakes.reworded, warnings)]
    own_file = Path(inspect.getfile(type(loaded))) if model and str(model) not in MODELS else None
    origin = _origin(found, settings, own_file, window)
    return Inputs(settings, loaded, rows, demography, warnings, origin)


def _origin(found: Draft, settings: StudyFile, model_file: Path | None, window: str) -> Origin:
    names = filter(None, (settings.demography, *(source.file for source in settings.data)))
    sources = {name: found.table(name) for name in names}
    tables = {name: read_bytes(file, limits.DATA_FILE_BYTES) for name, file in sources.items()}
    contents = {found.path.name: found.source, **tables}
    if model_file:
        contents[settings.model] = model_file.read_bytes()
    paths = [file if isinstance(file, Path) else found.path for file in sources.values()]
    hashes = {name: digest(content) for name, content in contents.items()}
    return Origin(hashes, tuple(paths), tables, window)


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


def _demography(study: StudyFile, model: Model, found: Draft) -> Demography | None:
    if model.needs_demography != bool(study.demography):
        raise InputError(
            f"The model {study.model} takes no demography. Remove that key."
            if study.demography
            else f'The {study.model} model needs your population. Add demography = "file.csv" to '
            "the study; `hivjax init` writes a table as an example."
        )
    if not study.demography:
        return None
    return read_demography(found.table(study.demography), country=study.country)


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
            table = found.table(source.file)
            some, doubts = source.read(table, settings.country, axes=axes, outputs=own)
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


def with_keys(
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
