"""The study file: its keys, and reading it. Reading one never runs code."""

import os
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from hivjax import files, limits
from hivjax.data import STUDIES
from hivjax.errors import InputError
from hivjax.funding.settings import Settings
from hivjax.json_types import Json
from hivjax.models.catalogue import DEFAULT_MODEL
from hivjax.section import Section, dotted, salvaged
from hivjax.study.mistakes import Mistakes
from hivjax.study.plan import PlanSection
from hivjax.study.priors import Prior
from hivjax.study.sources import Source

FORMAT_VERSION = 1


class Calibration(Section):
    method: Literal["nuts", "laplace", "prior"] = "nuts"
    chains: Annotated[int, Field(ge=2, le=limits.CHAINS)] = 4
    draws: Annotated[int, Field(ge=20, le=limits.DRAWS)] | None = None
    warmup: Annotated[int, Field(ge=1, le=limits.DRAWS)] = 150


class StudyFile(Section):
    format_version: int = FORMAT_VERSION
    title: str = ""
    country: str | None = None
    model: str = DEFAULT_MODEL
    preset: str | None = None
    # An earlier version of the model's equations, to go on from a fit that was made with it.
    equations: Annotated[int, Field(ge=1)] | None = None
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    solver: Literal["fixed", "diffrax"] = "fixed"
    demography: str | None = None
    estimates: Literal["fit", "check", "follow"] | None = None
    assumptions: list[str] = []
    sources: list[str] = []
    # What needs care in the file that the study was made from.
    warnings: list[str] = []
    data: Annotated[list[Source], Field(min_length=1)]
    priors: Annotated[
        dict[str, Prior], BeforeValidator(partial(dotted, leaves=tuple(Prior.model_fields)))
    ] = {}
    fixed: Annotated[Json, BeforeValidator(dotted)] = {}
    calibration: Calibration = Calibration()
    plan: PlanSection | None = None
    funding: Settings | None = None


def study_path(name: str | os.PathLike[str]) -> Path:
    """The file of the study that a path or a bundled name gives."""
    path = Path(name)
    if not path.is_file():
        path = STUDIES.get(str(name).lower(), path)
    if (path / "study.toml").is_file():
        return path / "study.toml"
    if not path.exists():
        raise InputError(
            f"There is no study file at {name}. Write one with `hivjax init`, or use a bundled "
            f"study: {', '.join(STUDIES)}. For a country's, use --country."
        )
    return path


def validated(content: Json, name: object) -> StudyFile:
    files.refuse_newer_format(name, content.get("format_version", FORMAT_VERSION), FORMAT_VERSION)
    settings, found = salvaged(StudyFile, content)
    mistakes = Mistakes(name)
    mistakes.extend(found)
    mistakes.raise_any()
    assert settings
    return settings
