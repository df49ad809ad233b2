"""The log likelihood of all the fitted rows, from arrays with an entry for each."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import log_ndtr
from jax.scipy.stats import norm

from hivjax.data import Observation
from hivjax.inference.likelihood import (
    FITTED_BIAS,
    FITTED_DISPERSION,
    FITTED_ERROR,
    TINY,
    ErrorModel,
)

# These need no parameter of their own, so a padded likelihood holds them whatever its rows.
COMMON_FAMILIES = ("normal", "binomial", "below", "above")


class Terms(NamedTuple):
    """A likelihood at one point.

    Attributes:
        pointwise: Each row's log likelihood given all the others, as leave-one-out needs.
        residuals: Scaled so that their Jacobian J gives the Fisher information as about JᵀJ.
    """

    total: Array
    pointwise: Array
    residuals: Array


class Likelihood(eqx.Module):
    """The dicts hold a mask of rows for each family and each nuisance. Padding is in none."""

    value: np.ndarray
    linked: np.ndarray
    sd: np.ndarray
    n: np.ndarray
    log_ways: np.ndarray
    share: np.ndarray
    site: np.ndarray
    by_family: dict[str, np.ndarray]
    by_fitted_error: dict[str, np.ndarray]
    by_bias: dict[str, np.ndarray]
    by_dispersion: dict[str, np.ndarray]

    @classmethod
    def of(
        cls,
        rows: Sequence[Observation],
        errors: Sequence[ErrorModel],
        nuisance: Collection[str],
        length: int | None = None,
    ) -> Self:
        """Given a `length` to pad to, its structure depends on the `nuisance` parameters alone."""
        extra = (length or len(rows)) - len(rows)
        families = {error.family for error in errors} | set(COMMON_FAMILIES if length else ())
        errors = [*errors, *[ErrorModel("unknown", False, 1.0)] * extra]
        sites = [f"{row.site} {row.residence}" for row in rows] + [""] * extra

        def masks(field: str, names: Iterable[str]) -> dict[str, np.ndarray]:
            return {k: np.array([getattr(e, field) == k for e in errors]) for k in sorted(names)}

        def named(*prefixes: str) -> list[str]:
            return [name for name in nuisance if name.partition(".")[0] in prefixes]

        return cls(
            np.array([error.value for error in errors], dtype=float),
            np.nan_to_num([error.link(error.value) for error in errors], posinf=0, neginf=0),
            np.array([error.sd for error in errors]),
            np.array([error.n for error in errors], dtype=float),
            np.array(list(map(_log_ways, errors))),
            np.array([error.share for error in errors]),
            np.unique(sites, return_inverse=True)[1],
            masks("family", families),
            masks("fitted", named(FITTED_ERROR)),
            masks("bias", named(FITTED_BIAS, "antenatal_bias")),
            masks("dispersion", named(FITTED_DISPERSION)),
        )

    def terms(self, expected: Array, nuisance: Mapping[str, Array]) -> Terms:
        """From the model's value for each row.

        A normal row's residual is (link(observed) − link(expected) − bias) / sd, where the link is
        a logit for a share and a logarithm for a count. sd² is (stated² + fitted²) × dispersion.
        """
        mean = jnp.clip(expected, TINY, jnp.where(self.share, 1 - TINY, jnp.inf))
        gap = self.linked - jnp.log(mean / jnp.where(self.share, 1 - mean, 1.0))
        gap -= sum(rows * nuisance[name] for name, rows in self.by_bias.items())
        fitted = sum(rows * nuisance[name] ** 2 for name, rows in self.by_fitted_error.items())
        sd = jnp.sqrt(self.sd**2 + fitted) if self.by_fitted_error else jnp.asarray(self.sd)
        dispersion = 1.0 + sum(rows * (nuisance[k] - 1) for k, rows in self.by_dispersion.items())
        sd = sd * jnp.sqrt(dispersion) if self.by_dispersion else sd
        total = jnp.zeros(())
        pointwise = jnp.zeros_like(mean)
        residuals = jnp.zeros_like(mean)
        for family, rows in self.by_family.items():
            # Other rows get harmless values, since a NaN would spoil the gradient though unused.
            own_mean = jnp.where(rows, mean, 0.5)
            own_gap = jnp.where(rows, gap, 0.0)
            if family == "antenatal":
                joint, each, scaled = _clinics(own_gap, sd, rows, self.site, nuisance)
            else:
                each, scaled = self._independent(family, own_mean, own_gap / sd, sd, nuisance)
                if family == "binomial" and self.by_dispersion:
                    each = self._dispersed(each, dispersion)
                    scaled = scaled / jnp.sqrt(dispersion)
                joint = jnp.where(rows, each, 0.0).sum()
            total += joint
            pointwise = jnp.where(rows, each, pointwise)
            residuals = jnp.where(rows, scaled, residuals)
        # A residual carries half of the information on a fitted error, and log(sd) the rest.
        spreads = [jnp.log(sd)] if self.by_fitted_error or self.by_dispersion else []
        return Terms(total, pointwise, jnp.concatenate([residuals, *spreads]))

    def _dispersed(self, binomial: Array, dispersion: Array | float) -> Array:
        """The extended quasi-likelihood (Nelder and Pregibon 1987), which divides the deviance."""
        share = jnp.clip(self.value, TINY, 1 - TINY)
        saturated = self.log_ways + self.n * (
            share * jnp.log(share) + (1 - share) * jnp.log1p(-share)
        )
        return saturated + (binomial - saturated) / dispersion - jnp.log(dispersion) / 2

    def _independent(
        self, family: str, mean: Array, z: Array, sd: Array, nuisance: Mapping[str, Array]
    ) -> tuple[Array, Array]:
        """Each row's log likelihood, and its residual on a scale with a variance of about 1.

        A binomial's residual is 2 √n (asin √observed − asin √mean), and a negative binomial's of
        size k is 2 √k (asinh √(observed / k) − asinh √(mean / k)). A bound has the likelihood
        Φ(±z).
        """
        if family == "normal":
            return norm.logpdf(z) - jnp.log(sd), z
        if family == "binomial":  # Effective counts need not be whole.
            share = jnp.clip(self.value, 0, 1)
            n = self.n
            k = self.n * share
            angle = jnp.arcsin(jnp.sqrt(share)) - jnp.arcsin(jnp.sqrt(mean))
            each = self.log_ways + k * jnp.log(mean) + (n - k) * jnp.log1p(-mean)
            return each, 2 * jnp.sqrt(n) * angle
        if family == "count":
            size = 1 / nuisance["overdispersion"]
            seen, modelled = (jnp.arcsinh(jnp.sqrt(y / size)) for y in (self.value, mean))
            counts = dist.NegativeBinomial2(mean, size, validate_args=False)
            return counts.log_prob(self.value), 2 * jnp.sqrt(size) * (seen - modelled)
        each = log_ndtr(z if family == "below" else -z)
        return each, jnp.sqrt(TINY - 2 * each)


def _log_ways(error: ErrorModel) -> float:
    """The log binomial coefficient, worked out here since XLA compiles lgamma slowly."""
    if error.family != "binomial":
        return 0.0
    n = error.n
    k = error.n * error.value
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)


def _clinics(
    gap: Array, sd: Array, rows: np.ndarray, site: np.ndarray, nuisance: Mapping[str, Array]
) -> tuple[Array, Array, Array]:
    """logit(clinic) = logit(women) + bias + site effect + noise, as the three parts of `Terms`.

    The normal site effects are integrated out, so the sampler never meets their funnel.
    """
    variance = sd**2 + nuisance["antenatal_extra_sd"] ** 2
    weight = rows / variance
    prior = nuisance["antenatal_site_sd"] ** -2
    precision = prior + jax.ops.segment_sum(weight, site, len(site))
    weighted = jax.ops.segment_sum(weight * gap, site, len(site))
    joint = jnp.sum(rows * norm.logpdf(gap, scale=jnp.sqrt(variance)))
    joint += 0.5 * jnp.sum(weighted**2 / precision - jnp.log(precision / prior))
    others = precision[site] - weight
    effect = (weighted[site] - weight * gap) / others
    shared = (weighted / (precision + jnp.sqrt(precision * prior)))[site]  # Whitens a site's rows.
    each = norm.logpdf(gap, effect, jnp.sqrt(variance + 1 / others))
    return joint, each, (gap - shared) / jnp.sqrt(variance)
