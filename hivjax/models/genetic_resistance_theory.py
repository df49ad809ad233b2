"""What Del Valle et al. (2004) derive. Every function works under jit, vmap and grad.

The paper's formulas take f21 = 0 and its numbers do not. Here f21 is always included.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hivjax.core.utils import ratio
from hivjax.models.genetic_resistance import GeneticResistance

__all__ = [
    "ResistanceEffect",
    "TreatmentEffect",
    "global_stability_bound",
    "paper_r0",
    "r0",
    "resistance_effect",
    "treatment_effect",
]


class TreatmentEffect(NamedTuple):
    """Whether more treatment lowers the reproduction number: section 3.4.

    Attributes:
        H: H_j, the factor by which treatment slows each class's removal: equation 20.
        H0: Their weighted mean, for one treatment rate in all classes: under equation 39.
        lowers_paper_r0: For each class, conditions 35 to 37. They come to a/H_j < `paper_r0`.
        lowers_r0: For each class, a/H_j < 1. Only then does treating it prevent infections.
    """

    H: Array
    H0: Array
    lowers_paper_r0: Array
    lowers_r0: Array


class ResistanceEffect(NamedTuple):
    """Whether genetic resistance lowers the reproduction number: section 3.5.

    Attributes:
        K_I: Infections by a non-resistant case over those by a partly resistant one, untreated.
        K_T: The same while on treatment; 0 if nobody is treated.
        helps: Whether both parts of condition 42 hold, which suffices at equal vaccine coverage.
    """

    K_I: Array
    K_T: Array
    helps: Array


class _Classes(NamedTuple):
    """By speed of progression: the share of contacts that become such a case, and its harm."""

    share: Array
    untreated: Array
    treated: Array


def r0(model: GeneticResistance) -> Array:
    """The standard R0, in which only an infection is a new case.

    >>> round(float(r0(GeneticResistance())), 7)
    1.2244777
    """
    untreated, treated = _infections_by_a_case(model)
    return untreated + treated


def paper_r0(model: GeneticResistance) -> Array:
    """Equation 22, in which starting treatment is a new case too. It crosses 1 with `r0`."""
    untreated, treated = _infections_by_a_case(model)
    return (untreated + jnp.sqrt(untreated**2 + 4 * treated)) / 2


def global_stability_bound(model: GeneticResistance) -> Array:
    """The left side of condition 19. Below 1, HIV dies out from any first state."""
    now = model.at(model.start)
    rates = now.transmission_rate * now.relative_infectiousness
    untreated, treated = _removal_rates(now)
    return jnp.max(rates * jnp.maximum(1 / untreated, now.treated_infectiousness / treated))


def treatment_effect(model: GeneticResistance) -> TreatmentEffect:
    """H_j and H_0, and where a little more treatment helps."""
    now = model.at(model.start)
    untreated, treated = _removal_rates(now)
    classes = _classes(now)
    H = treated / untreated
    weights = classes.share * classes.untreated / (untreated + now.treatment_rate)
    harm = now.treated_infectiousness / H
    H0 = ratio(weights.sum(), jnp.sum(weights / H))
    return TreatmentEffect(H, H0, harm < paper_r0(now), harm < 1)


def resistance_effect(model: GeneticResistance) -> ResistanceEffect:
    """K_I and K_T of equation 41, and whether resistance helps the whole population."""
    now = model.at(model.start)
    _, g2, g3 = now.g
    caused = jnp.stack(_classes(now)[1:])
    non_resistant, partly = (jnp.sum(caused * shares, axis=1) for shares in now.f)
    helps = now.partial_susceptibility * g2 * partly < (g2 + g3) * non_resistant
    K_I, K_T = ratio(non_resistant, partly)
    return ResistanceEffect(K_I, K_T, helps[0] & (helps[1] | (partly[1] == 0)))


def _infections_by_a_case(model: GeneticResistance) -> tuple[Array, Array]:
    """While untreated and while treated: R_0I and a·R_I·R_T of equation 23."""
    share, untreated, treated = _classes(model.at(model.start))
    return jnp.sum(share * untreated), jnp.sum(share * treated)


def _removal_rates(now: GeneticResistance) -> tuple[Array, Array]:
    """μ + γ_j and μ + y·γ_j."""
    gamma = now.progression_rate
    return now.exit_rate + gamma, now.exit_rate + now.treated_progression * gamma


def _classes(now: GeneticResistance) -> _Classes:
    mu = now.exit_rate
    alpha = now.education_rate
    m = now.treatment_rate
    protected = mu / (mu + now.waning_rate) * now.vaccine_coverage * now.vaccine_take
    unvaccinated_risk = 1 - alpha / (mu + alpha) * now.education_efficacy
    k = now.g * (unvaccinated_risk * (1 - protected) + (1 - now.vaccine_efficacy) * protected)
    removal, treated_removal = _removal_rates(now)
    untreated = now.transmission_rate * now.relative_infectiousness / (removal + m)
    return _Classes(
        share=k[0] * now.f[0] + now.partial_susceptibility * k[1] * now.f[1],
        untreated=untreated,
        treated=now.treated_infectiousness * untreated * m / treated_removal,
    )
