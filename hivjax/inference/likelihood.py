"""The probability of the observations, given the model's value for each."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import log_ndtr
from jax.scipy.stats import norm

from hivjax.data import Observation
from hivjax.inference.precision import Precision, corrected_share, is_share, link

TINY = 1e-12


def nuisance_priors(precisions: Sequence[Precision]) -> dict[str, dist.Distribution]:
    """Assumed priors for the parameters that describe the data rather than the epidemic."""
    families = {precision.family for precision in precisions}
    priors: dict[str, dist.Distribution] = {}
    if "count" in families:
        priors["overdispersion"] = dist.Exponential(5.0)
    if "antenatal" in families:
        priors["antenatal_bias"] = dist.Normal(0.2, 0.5)
        priors["antenatal_site_sd"] = dist.LogNormal(np.log(0.4), 0.5)
        priors["antenatal_extra_sd"] = dist.LogNormal(np.log(0.15), 0.7)
    return priors


class Likelihood(eqx.Module):
    """Arrays with an entry for each fitted row, and the rows that belong to each family."""

    value: Array
    linked: Array
    sd: Array
    n: Array
    log_ways: Array
    share: Array
    site: Array
    rows: dict[str, Array]

    @classmethod
    def of(cls, rows: Sequence[Observation], precisions: Sequence[Precision]) -> Self:
        family = np.array([precision.family for precision in precisions])
        centres = [
            corrected_share(row, precision.n) if row.kind == "antenatal" else row.value
            for row, precision in zip(rows, precisions, strict=True)
        ]
        columns: list[Any] = [
            np.array([row.value for row in rows], dtype=float),
            np.nan_to_num(list(map(link, rows, centres)), posinf=0, neginf=0),
            np.array([precision.sd for precision in precisions]),
            np.array([precision.n for precision in precisions], dtype=float),
            np.array(list(map(_log_ways, rows, precisions))),
            np.array([is_share(row) for row in rows]),
            np.unique([f"{row.site} {row.residence}" for row in rows], return_inverse=True)[1],
            {str(name): np.flatnonzero(family == name) for name in np.unique(family)},
        ]
        return cls(*columns)

    def log_prob(self, expected: Array, nuisance: Mapping[str, Array]) -> tuple[Array, Array]:
        """The log likelihood, and each row's given all the others, as leave-one-out needs."""
        mean = jnp.clip(expected, TINY, jnp.where(self.share, 1 - TINY, jnp.inf))
        rest = jnp.where(self.share, 1 - mean, 1.0)
        residual = self.linked - jnp.log(mean / rest)
        total, pointwise = jnp.zeros(()), jnp.zeros_like(mean)
        for family, i in self.rows.items():
            if family == "antenatal":
                joint, each = _clinics(residual[i], self.sd[i], self.site[i], len(mean), nuisance)
            else:
                each = self._independent(family, i, mean[i], residual[i], nuisance)
                joint = each.sum()
            total, pointwise = total + joint, pointwise.at[i].set(each)
        return total, pointwise

    def _independent(
        self, family: str, i: Array, mean: Array, residual: Array, nuisance: Mapping[str, Array]
    ) -> Array:
        if family == "normal":
            return norm.logpdf(residual, scale=self.sd[i])
        if family == "binomial":  # Effective counts need not be whole.
            n, k = self.n[i], self.n[i] * self.value[i]
            return self.log_ways[i] + k * jnp.log(mean) + (n - k) * jnp.log1p(-mean)
        if family == "count":
            counts = dist.NegativeBinomial2(
                mean, 1 / nuisance["overdispersion"], validate_args=False
            )
            return counts.log_prob(self.value[i])
        return log_ndtr((residual if family == "below" else -residual) / self.sd[i])


def _log_ways(row: Observation, precision: Precision) -> float:
    """The log binomial coefficient, worked out here since XLA compiles lgamma slowly."""
    if precision.family != "binomial":
        return 0.0
    n, k = precision.n, precision.n * row.value
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)


def _clinics(
    residual: Array, sd: Array, site: Array, sites: int, nuisance: Mapping[str, Array]
) -> tuple[Array, Array]:
    """logit(clinic) = logit(women) + bias + site effect + noise.

    The normal site effects are integrated out, so the sampler never meets their funnel.
    """
    residual = residual - nuisance["antenatal_bias"]
    weight = 1 / (sd**2 + nuisance["antenatal_extra_sd"] ** 2)
    prior = nuisance["antenatal_site_sd"] ** -2
    precision = prior + jax.ops.segment_sum(weight, site, sites)
    pull = jax.ops.segment_sum(weight * residual, site, sites)
    joint = norm.logpdf(residual, scale=weight**-0.5).sum()
    joint += 0.5 * jnp.sum(pull**2 / precision - jnp.log(precision / prior))
    others = precision[site] - weight
    effect = (pull[site] - weight * residual) / others
    return joint, norm.logpdf(residual, effect, jnp.sqrt(1 / weight + 1 / others))


def replicate(
    row: Observation,
    precision: Precision,
    expected: np.ndarray,
    nuisance: Mapping[str, np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """What a repeat of the row might measure, for each draw. A clinic is taken to be a new one."""
    mean = np.clip(expected, TINY, 1 - TINY if is_share(row) else np.inf)
    if precision.family == "binomial":
        n = max(1, round(precision.n))
        return rng.binomial(n, mean) / n
    if precision.family == "count" and "overdispersion" in nuisance:
        spread = nuisance["overdispersion"]
        return rng.poisson(rng.gamma(1 / spread, mean * spread)).astype(float)
    if precision.family == "antenatal" and "antenatal_bias" in nuisance:
        unexplained = np.hypot(nuisance["antenatal_site_sd"], nuisance["antenatal_extra_sd"])
        noise = rng.normal(nuisance["antenatal_bias"], np.hypot(precision.sd, unexplained))
    elif precision.family == "normal":
        noise = rng.normal(0, precision.sd, mean.shape)
    else:
        return expected
    return mean / (mean + (1 - mean) * np.exp(-noise)) if is_share(row) else mean * np.exp(noise)
