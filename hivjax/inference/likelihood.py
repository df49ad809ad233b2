"""Each observation's error model: how it scatters about the model's value for it."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import numpyro.distributions as dist
from scipy.special import rel_entr

from hivjax.data import Observation
from hivjax.errors import InputError, unknown_name
from hivjax.inference.observation import describe

TINY = 1e-12
Z95 = 1.959964
# Assumed where a row does not say. Uganda's national surveys have design effects of 2.0 to 2.4.
DESIGN_EFFECT = 2.0
ESTIMATE_SD = 0.15
_ASSUMED_SD = {"estimate": ("Estimates", ESTIMATE_SD), "programme": ("Programme figures", 0.1)}
# A prior of this name fits the error of every row, and `error_sd.prevalence` that of one indicator.
FITTED_ERROR = "error_sd"
# A prior for `bias.on_art` fits one bias for all of that indicator's programme rows.
FITTED_BIAS = "bias"
# A prior for `dispersion.prevalence` fits one factor on the variance of its survey rows.
FITTED_DISPERSION = "dispersion"
OF_ROWS = (FITTED_ERROR, FITTED_BIAS, FITTED_DISPERSION)

Family = Literal["normal", "binomial", "below", "above", "count", "antenatal", "unknown"]


class ErrorModel(NamedTuple):
    """How one row scatters about the model's value.

    Attributes:
        share: Whether the link is the logit, as for a share. If not, it is the logarithm.
        value: The row's, with a continuity correction where the link needs one.
        sd: On the link's scale.
        n: The effective sample size of a binomial row.
        se: On the row's own scale, for its z; NaN if it has none.
        assumed: What had to be assumed, in words.
        fitted: The name of a fitted error, whose variance adds to that of `sd`.
        bias: The name of a fitted bias, by which the row lies above the model on the link's scale.
        dispersion: The name of a fitted factor on its variance. Its residual leaves that out.
    """

    family: Family
    share: bool
    value: float
    sd: float = 1.0
    n: float = 1.0
    se: float = math.nan
    assumed: str = ""
    fitted: str = ""
    bias: str = ""
    dispersion: str = ""

    @property
    def slope(self) -> float:
        """The derivative of the inverse link at the row's value."""
        return self.value * (1 - self.value) if self.share else self.value

    def link(self, value: float) -> float:
        if value <= 0 or (self.share and value >= 1):
            return math.copysign(math.inf, value - 0.5)
        return math.log(value / (1 - value)) if self.share else math.log(value)

    def total_sd(self, nuisance: Mapping[str, Any]) -> Any:
        """On the link's scale, with whatever is fitted. A clinic is taken to be a new one."""
        clinic = ("antenatal_site_sd", "antenatal_extra_sd") if self.family == "antenatal" else ()
        return np.sqrt(self.sd**2 + sum(nuisance.get(k, 0) ** 2 for k in (self.fitted, *clinic)))

    def replicate(
        self, expected: np.ndarray, nuisance: Mapping[str, np.ndarray], rng: np.random.Generator
    ) -> np.ndarray:
        """What a repeat of the row might measure, for each draw."""
        mean = np.clip(expected, TINY, 1 - TINY if self.share else np.inf)
        dispersion = nuisance.get(self.dispersion, 1.0)
        if self.family == "binomial":
            n = np.maximum(1, np.round(self.n / dispersion)).astype(int)
            return rng.binomial(n, mean) / n
        if self.family == "count" and "overdispersion" in nuisance:
            spread = nuisance["overdispersion"]
            return rng.poisson(rng.gamma(1 / spread, mean * spread)).astype(float)
        if self.family != "normal" and not (self.family == "antenatal" and self.bias in nuisance):
            return expected
        sd = self.total_sd(nuisance) * np.sqrt(dispersion)
        noise = rng.normal(nuisance.get(self.bias, 0), sd, mean.shape)
        return mean / (mean + (1 - mean) * np.exp(-noise)) if self.share else mean * np.exp(noise)

    def residual(self, expected: float, nuisance: Mapping[str, float]) -> float:
        """The deviance residual, positive where the model lies above the row. It is about N(0, 1).

        Unlike z it is on the likelihood's own scale, so it has no limit as the model nears zero.
        """
        mean = min(max(expected, TINY), 1 - TINY if self.share else math.inf)
        y = self.value
        if self.family == "binomial":
            deviance = 2 * self.n * (rel_entr(y, mean) + rel_entr(1 - y, 1 - mean))
        elif self.family == "count" and "overdispersion" in nuisance:
            size = 1 / nuisance["overdispersion"]
            deviance = 2 * (rel_entr(y, mean) - rel_entr(y + size, mean + size))
        elif self.family in ("count", "unknown"):
            return math.nan
        else:
            bias = nuisance.get(self.bias, 0)
            gap = (self.link(mean) + bias - self.link(y)) / self.total_sd(nuisance)
            return float({"below": max(gap, 0), "above": min(gap, 0)}.get(self.family, gap))
        return math.copysign(math.sqrt(max(deviance, 0)), mean - y)


def error_models(
    rows: Sequence[Observation],
    shares: Sequence[bool],
    names: Collection[str] = (),
    optional: Collection[str] = (),
) -> list[ErrorModel]:
    """Each row's. `names` have priors and are not the model's, so they may name errors and biases.

    One that no fitted row uses is refused, unless it is `optional`.
    """
    for prefix, what, kinds in (
        (FITTED_ERROR, "error to fit", ("survey", "estimate", "programme")),
        (FITTED_BIAS, "programme's bias to fit", ("programme",)),
        (FITTED_DISPERSION, "survey's dispersion to fit", ("survey",)),
    ):
        fittable = [row.indicator for row in rows if row.use == "fit" and row.kind in kinds]
        known = dict.fromkeys(f"{prefix}.{indicator}" for indicator in fittable)
        for name in map(str, names):
            if name.startswith(f"{prefix}.") and name not in known and name not in optional:
                raise unknown_name(what, name, known)

    def fitted_error(row: Observation) -> str:
        return next(
            (k for k in (f"{FITTED_ERROR}.{row.indicator}", FITTED_ERROR) if k in names), ""
        )

    def with_bias(row: Observation, error: ErrorModel) -> ErrorModel:
        name = f"{FITTED_BIAS}.{row.indicator}"
        if row.kind != "programme" or name not in names:
            return error
        if error.family == "binomial":  # A bias adds on the logit scale.
            error = _empirical_logit(error.value, error.n)._replace(assumed=error.assumed)
        return error._replace(bias=name)

    def of_row(row: Observation, share: bool) -> ErrorModel:
        error = with_bias(row, _error_model(row, share, fitted_error(row)))
        name = f"{FITTED_DISPERSION}.{row.indicator}"
        return error._replace(dispersion=name) if row.kind == "survey" and name in names else error

    errors = [of_row(row, share) for row, share in zip(rows, shares, strict=True)]
    unused = FITTED_ERROR in names and all(error.fitted != FITTED_ERROR for error in errors)
    if unused and FITTED_ERROR not in optional:
        raise InputError(
            f"{FITTED_ERROR} has a prior, but every row has a fitted error of its own, as counts "
            "and clinics always do. Remove that prior."
        )
    return errors


def _error_model(row: Observation, share: bool, fitted: str) -> ErrorModel:
    """The first of these that the row allows: its SE, its interval, its size, an assumption."""
    if row.kind == "count":
        return ErrorModel("count", share, row.value)
    error = ErrorModel("normal", share, row.value, fitted=fitted)
    if row.kind == "antenatal":
        if not (row.n and share):
            why = "is from a clinic, so it needs a prevalence and n, the number tested"
            return _unusable(row, why)
        return _empirical_logit(row.value, row.n)._replace(
            family="antenatal", bias="antenatal_bias"
        )
    if row.bound and row.value > 0:
        return error._replace(family=row.bound, sd=0.0 if fitted else ESTIMATE_SD)
    if error.slope <= 0:
        return _at_the_edge(row, share, fitted)
    if row.se:
        return error._replace(sd=row.se / error.slope, se=row.se)
    if row.lower is not None and row.upper is not None and row.upper > row.lower:
        se = (row.upper - row.lower) / (2 * Z95)
        sd = (error.link(row.upper) - error.link(row.lower)) / (2 * Z95)
        return error._replace(sd=sd if math.isfinite(sd) else se / error.slope, se=se)
    if row.n and share:
        return _of_sample(row, fitted)
    if fitted:
        return error._replace(sd=0.0)
    if row.kind in _ASSUMED_SD and row.use == "fit":
        name, sd = _ASSUMED_SD[row.kind]
        assumed = f"{name} of {row.indicator} with no error get a relative one of {sd:.0%}."
        return error._replace(sd=sd, se=sd * error.slope, assumed=assumed)
    return _unusable(
        row,
        "has no se, interval or n. Give one, assume an n in the study file, or fit its error with "
        f"a prior for {FITTED_ERROR}.{row.indicator}",
    )


def _of_sample(row: Observation, fitted: str) -> ErrorModel:
    n = (row.n or 0) / (row.design_effect or DESIGN_EFFECT)
    assumed = f"Surveys with no design effect get one of {DESIGN_EFFECT:g}."
    return _binomial(row.value, n, fitted)._replace(assumed="" if row.design_effect else assumed)


def _binomial(value: float, n: float, fitted: str) -> ErrorModel:
    """With a fitted error it becomes normal on the logit scale, where variances can be added."""
    if fitted:
        return _empirical_logit(value, n)._replace(fitted=fitted)
    se = math.sqrt(value * (1 - value) / n) if 0 < value < 1 else _empirical_logit(value, n).se
    return ErrorModel("binomial", True, value, n=n, se=se)


def _empirical_logit(value: float, n: float) -> ErrorModel:
    """Half a case is added on each side, so that zero has a variance.

    With p = (cases + ½) / (n + 1), the variance of logit p is 1 / (n p (1 − p)).
    """
    share = (value * n + 0.5) / (n + 1)
    variance = share * (1 - share)
    return ErrorModel("normal", True, share, (n * variance) ** -0.5, n, math.sqrt(variance / n))


def _at_the_edge(row: Observation, share: bool, fitted: str) -> ErrorModel:
    """No positives, or nothing but: the logit is infinite, so the row needs a sample size."""
    width = (row.upper or 0) - (row.lower or 0) if row.upper is not None else 0
    if share and row.value in (0, 1) and row.n:
        return _of_sample(row, fitted)
    if share and row.value in (0, 1) and 0 < width < 1:
        # The sample size whose exact 95% interval for no positives is this wide.
        n = math.log(0.025) / math.log1p(-width)
        return _binomial(row.value, n, fitted)._replace(se=width / (2 * Z95))
    if share and row.value in (0, 1):
        return _unusable(row, f"is exactly {row.value:g}. Give its n, or leave that year out")
    allowed = "a share, from 0 to 1" if share else "above 0, unless its kind is count"
    return _unusable(row, f"is {row.value:g}, but it must be {allowed}. Mend it, or leave it out")


def _unusable(row: Observation, why: str) -> ErrorModel:
    if row.use == "fit":
        raise InputError(f"The row for {describe(row)} {why}.")
    return ErrorModel("unknown", False, row.value)


def nuisance_priors(
    errors: Sequence[ErrorModel],
    stated: Mapping[str, dist.Distribution | None],
    names: Collection[str] = (),
) -> dict[str, Any]:
    """Priors for the parameters that describe the data: those `stated`, or else assumed ones.

    An error or bias among `names` is kept even if no row uses it, so that the shapes stay the same.
    """
    families = {error.family for error in errors}
    priors: dict[str, dist.Distribution] = {}
    if "count" in families:
        priors["overdispersion"] = dist.Exponential(5.0)
    if "antenatal" in families:
        priors["antenatal_bias"] = dist.Normal(0.2, 0.5)
        priors["antenatal_site_sd"] = dist.LogNormal(np.log(0.4), 0.5)
        priors["antenatal_extra_sd"] = dist.LogNormal(np.log(0.15), 0.7)
    of_indicator = tuple(f"{prefix}." for prefix in OF_ROWS)
    kept = [k for k in names if k == FITTED_ERROR or str(k).startswith(of_indicator)]
    return {name: stated.get(name, priors.get(name)) for name in (*priors, *kept)}
