"""What a plan minimises or must keep below 0: JAX functions of its outcomes."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from hivjax.core.utils import Numbers
from hivjax.errors import InputError
from hivjax.funding.baseline import Baseline

Goal = Callable[[Mapping[str, Numbers]], Array]
"""From outcomes, each by (draw, year), to a number."""

# In DALYs, the most that a later year on ART is charged. More could make a death look a gain.
MAX_CHARGE = 0.5


class WeightedSum(eqx.Module):
    """The `Goal` c + mean over draws of Σ weight × outcome, summed over outcomes and years.

    It is a pytree, so other weights compile nothing.

    Attributes:
        weights: By outcome, an array by year.
    """

    weights: Mapping[str, np.ndarray]
    constant: float = 0.0

    def __call__(self, outcomes: Mapping[str, Numbers]) -> Array:
        return jnp.mean(self.by_draw(outcomes))

    def by_draw(self, outcomes: Mapping[str, Numbers]) -> Numbers:
        first, *others = (outcomes[name] @ weights for name, weights in self.weights.items())
        return sum(others, first + self.constant)


class Goals(NamedTuple):
    """A plan's objective, and its constraints, each of which must be at most 0.

    Attributes:
        outputs: What they read, beyond the usual outcomes.
    """

    objective: Goal
    constraints: tuple[Goal, ...] = ()
    outputs: tuple[str, ...] = ()


def users_goal(function: Goal, baseline: Baseline, outputs: Sequence[str]) -> Goal:
    """A user's function as a pytree, once it has given a number and a slope."""
    if not callable(function):
        raise InputError(
            f"{function!r} is no function of the outcomes. Write one such as "
            "lambda outcomes: outcomes['deaths'].sum(axis=1).mean()."
        )
    today = baseline.todays_outcomes(outputs)
    # A new function, so that JAX does not reuse a trace whose closure has since changed.
    goal = jax.tree_util.Partial(lambda outcomes: function(outcomes))
    try:
        value = np.asarray(jax.jit(lambda outcomes: goal(outcomes))(today))
    except KeyError as missing:
        raise InputError(
            f"The outcomes have no {missing}. They are {', '.join(today)}. Name any other output "
            "of the model in `outputs`."
        ) from None
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "JAX cannot differentiate this function of the outcomes. Use jax.numpy in place of "
            "NumPy and float(), and jnp.where in place of `if`."
        ) from error
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The function of the outcomes failed: {error} It is given arrays of (draw, year), "
            f"here of {today['deaths'].shape}, and not always for the same draws. So it cannot "
            "hold arrays by draw of its own: use their means."
        ) from error
    if value.shape or value.dtype.kind != "f" or not np.isfinite(value):
        found = f"an array of {value.shape}" if value.shape else value
        raise InputError(
            f"A function of the outcomes must give one finite number, and this gives {found} at "
            "today's spending. Each outcome is by (draw, year), so sum or average over both."
        )
    nothing_spent = baseline.outcomes(0 * baseline.today, outputs=outputs)
    slopes = [ravel_pytree(jax.grad(function)(dict(each)))[0] for each in (today, nothing_spent)]
    if not np.isfinite(slopes[0]).all():
        raise InputError(
            "The function of the outcomes has no finite slope at today's spending. Look for a "
            "root, a logarithm or a division at 0."
        )
    if not np.any(slopes):
        raise InputError(
            "The function of the outcomes has no slope, so no search could follow it. In place of "
            "a comparison or a count of draws, use a smooth form such as jax.nn.sigmoid."
        )
    return goal


def harms(baseline: Baseline) -> dict[str, WeightedSum]:
    """Totals over a plan, and the study's own `objective`.

    That is Σ weight × harm. Its DALYs include a charge for later years on ART, so that prevention
    is not undervalued: their cost over `cost_per_daly`.
    """
    settings = baseline.settings
    every_year = np.ones(settings.years)
    of_dalys = settings.objective.get("dalys", 0.0)
    charge = min(baseline.art_cost / settings.cost_per_daly, MAX_CHARGE)
    weights = {
        "dalys": {"dalys": 1.0, "later_dalys": 1.0},
        "infections": {"infections": 1.0},
        "deaths": {"deaths": 1.0},
        "objective": {
            "dalys": of_dalys,
            "later_dalys": of_dalys,
            "later_treated_years": of_dalys * charge,
            "infections": settings.objective.get("infections", 0.0),
            "deaths": settings.objective.get("deaths", 0.0),
        },
        "later_dalys": {"later_dalys": 1.0},
    }
    return {
        harm: WeightedSum({name: weight * every_year for name, weight in each.items()})
        for harm, each in weights.items()
    }
