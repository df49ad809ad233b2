"""`Study`: the checked inputs, before any slow work begins."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace

from numpyro.distributions import Distribution

from hivjax.core import Model
from hivjax.core.model import strata_of
from hivjax.core.services import ServiceModel
from hivjax.core.strata import AGE
from hivjax.data import Demography, Observation, country
from hivjax.errors import warn
from hivjax.inference import numpyro_model
from hivjax.inference.log_posterior import LogPosterior
from hivjax.inference.observation import checked_rows
from hivjax.json_types import Json
from hivjax.models import load_model
from hivjax.study import draft, funding
from hivjax.study.file import StudyFile, validated
from hivjax.study.reading import Origin, read_inputs, with_keys
from hivjax.study.timeline import Timeline


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """A study with its files read and checked. Get one from `read` or `of_country`.

    Attributes:
        settings: What the study file says.
        model: With the study's demography and fixed values.
        rows: The observations, after the study's rules.
        priors: The study's own, for `calibrate`. A fixed parameter has None.
        warnings: What needs care in the data and the demography.
        origin: For the run folder's record of its inputs.
    """

    settings: StudyFile
    model: Model
    rows: list[Observation]
    priors: dict[str, Distribution | None]
    demography: Demography | None
    warnings: list[str]
    origin: Origin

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
    ) -> "Study":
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
        return cls(**vars(ready(opened(name, keys, model))))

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
    ) -> "Study":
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
        found = opened_country(name, keys | {"preset": preset}, model, leave_out)
        return cls(**vars(ready(found)))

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


def opened(
    name: str | os.PathLike[str],
    keys: Json,
    model: str | os.PathLike[str] | None = None,
    is_spectrum: bool = False,
) -> Study:
    """`Study.read`, without its priors or the checks that must trace the model."""
    found = draft.opened(name, keys.get("estimates"), is_spectrum)
    return Study(priors={}, **read_inputs(found, keys, model)._asdict())


def opened_country(
    name: str,
    keys: Json,
    model: str | os.PathLike[str] | None = None,
    leave_out: Callable[[Observation], bool] | None = None,
) -> Study:
    """`Study.of_country`, in the manner of `opened`."""
    found = draft.of_country(country(name))
    if model and not isinstance(load_model(model, keys.get("preset")), ServiceModel):
        del found.content["funding"]
    return Study(priors={}, **read_inputs(found, keys, model, leave_out)._asdict())


def ready(study: Study) -> Study:
    """With its priors, having refused any prior, row or plan that the slow work would."""
    settings = study.settings
    priors: dict[str, Distribution | None] = dict.fromkeys(settings.fixed)
    priors |= {name: prior.to_numpyro() for name, prior in settings.priors.items()}
    LogPosterior.of(study.model, checked_rows(study.model, study.rows)[0], priors)
    if settings.plan:
        settings.plan.check(study.model)
    if settings.funding:
        funding.refuse_programmes_for_nobody(settings.funding, study.model)
    return replace(study, priors=priors)


def with_options(study: Study, seed: int | None, method: str | None, solver: str | None) -> Study:
    """With any of these that are given in place of its own."""
    content = with_keys(study.settings.model_dump(), seed, method, solver=solver)
    return replace(study, settings=validated(content, "The study"))


def timeline_of(study: Study) -> Timeline:
    return Timeline.of(study.settings, study.model, study.rows)


def has_ages(study: Study) -> bool:
    return AGE in strata_of(study.model).axes
