"""SciPy's SLSQP (Kraft 1988) on the programs of `auglag`, as an independent check of that search.

It holds a dense Hessian and Jacobian, so it suits a few hundred variables at most. The first row
is the objective, and the others are constraints.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy import optimize

from hivjax.optim.auglag import Program, Start

# It stops when a step gains less than this, in the units of the scaled objective.
TOLERANCE = 1e-6


class LinearRows(NamedTuple):
    """Constraints whose gradients are taken as constant, which spares a reverse pass for each.

    Attributes:
        places: Among the program's rows.
        jacobian: By (row, variable), at the start.
    """

    places: np.ndarray
    jacobian: np.ndarray


def minimize(
    function: Program, start: Start, linear: LinearRows, on_step: Callable[[], None]
) -> tuple[np.ndarray, np.ndarray]:
    """The point at which SLSQP stops, and the multipliers there, by row.

    Its first Hessian is the identity, so it works on z = (x − start) / `start.scaling`.
    """
    is_free = start.scaling > 0
    scaling = start.scaling[is_free]
    rows = np.arange(len(start.weights))
    curved = np.setdiff1d(rows[1:], linear.places)
    slopes = (start.scale[linear.places, None] * linear.jacobian)[:, is_free] * scaling
    can_move = slopes.any(axis=1)
    slopes = slopes[can_move]
    straight = linear.places[can_move]
    last: dict[bytes, tuple[np.ndarray, Callable[[np.ndarray], tuple[jax.Array]]]] = {}

    def point(z: np.ndarray) -> np.ndarray:
        x = np.array(start.x)
        x[is_free] += scaling * z
        return x.clip(0, 1)

    def values(z: np.ndarray) -> np.ndarray:
        if z.tobytes() not in last:
            found, pull_back = jax.vjp(function, point(z))
            last.clear()
            last[z.tobytes()] = start.scale * (np.asarray(found) + start.shift), pull_back
        return last[z.tobytes()][0]

    def gradient(z: np.ndarray, row: int) -> np.ndarray:
        values(z)
        (found,) = last[z.tobytes()][1](start.scale * (rows == row))
        return np.asarray(found)[is_free] * scaling

    origin = np.zeros(len(scaling))
    first = values(origin)
    constraints = {
        "type": "ineq",
        "fun": lambda z: -np.append(first[straight] + slopes @ z, values(z)[curved]),
        "jac": lambda z: -np.vstack([slopes, *(gradient(z, row) for row in curved)]),
    }
    constrained = np.append(straight, curved)
    found = optimize.minimize(
        lambda z: values(z)[0] - first[0],
        origin,
        jac=lambda z: gradient(z, 0),
        method="SLSQP",
        bounds=np.column_stack([-start.x[is_free], 1 - start.x[is_free]]) / scaling[:, None],
        constraints=[constraints] if constrained.size else [],
        callback=lambda _: on_step(),
        options={"ftol": TOLERANCE, "maxiter": start.evaluations},
    )
    multipliers = 1.0 * (rows == 0)
    multipliers[constrained] = found.multipliers
    return point(found.x), multipliers
