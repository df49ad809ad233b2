"""Learning how a posterior curves, by tracing the floor of its valley."""

import math
from collections.abc import Callable

import numpy as np

from hivjax.inference.chart import CUBIC, QUADRATIC, Bend
from hivjax.inference.compiled import energy_and_gradient
from hivjax.inference.laplace import EnergyAndGradient, finite
from hivjax.inference.target import Target

# How many of the narrowest coordinates each bend shifts.
SHIFTED = {"coarse": 3, "fine": 1}
POINTS_PER_TERM = 2.5
# Points lie wider than the posterior, so that its tails are straightened too.
SPREAD = 1.4
# A point whose energy is this much above a normal's lies where no chain will go.
OUT_OF_REACH = 15.0
RIDGE_PENALTY = 0.1
# A search ends where the slope is this small, in units of the posterior's width.
LEVEL = 0.5
MOST_STEPS = 20


def bent(target: Target, rng: np.random.Generator, report: Callable[[float], None]) -> Target:
    """`target`, whose chart is Laplace's approximation, with the bends that straighten it."""
    for done, (name, shifted) in enumerate(SHIFTED.items()):
        report(done / len(SHIFTED))
        if shifted < target.size:
            function = finite(energy_and_gradient(target))
            bend = _fitted(function, target.size, shifted, rng)
            target = target.charted(**{name: bend})
    return target


def _fitted(function: EnergyAndGradient, size: int, shifted: int, rng: np.random.Generator) -> Bend:
    free, others = np.arange(size) >= shifted, size - shifted
    terms = others + math.comb(min(others, QUADRATIC) + 1, 2) + math.comb(min(others, CUBIC) + 2, 3)
    starts = SPREAD * rng.standard_normal((20 + round(POINTS_PER_TERM * terms), size)) * free
    floors, energies, tilts = _floors(function, starts, shifted)
    reached = energies - function(np.zeros(size))[0] - (starts**2).sum(1) / 2 < OUT_OF_REACH
    bend = Bend.straight(size)
    if reached.mean() < 0.5:
        return bend
    directions = np.linalg.svd(tilts[reached], full_matrices=False)[2][:QUADRATIC].T
    bend = bend._replace(free=free.astype(float), directions=directions)
    design, shifts = bend.terms(starts[reached]), (floors - starts)[reached]
    penalised = design.T @ design + RIDGE_PENALTY * np.eye(design.shape[1])
    return bend._replace(coefficients=np.linalg.solve(penalised, design.T @ shifts))


def _floors(
    function: EnergyAndGradient, starts: np.ndarray, shifted: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each start: the lowest point along the first coordinates, its energy, and the tilt.

    This is BFGS for all starts in step, since SciPy's would take longer than the gradients do.
    """
    z, (energy, gradient) = starts.copy(), function(starts)
    first_gradient, length = gradient.copy(), np.ones(len(z))
    inverse = np.tile(np.eye(shifted), (len(z), 1, 1))  # In this chart the curvature is about 1.
    for _ in range(MOST_STEPS):
        going = np.flatnonzero(np.abs(gradient[:, :shifted]).max(axis=1) > LEVEL)
        if not going.size:
            break
        move = -length[going, None] * np.matvec(inverse[going], gradient[going, :shifted])
        trial = z[going] + np.pad(move, [(0, 0), (0, z.shape[1] - shifted)])
        new_energy, new_gradient = function(trial)
        lower = new_energy < energy[going]
        length[going] = np.where(lower, 1.0, length[going] / 4)
        moved, turned = going[lower], (new_gradient - gradient[going])[lower, :shifted]
        inverse[moved] = _updated(inverse[moved], move[lower], turned)
        z[moved], energy[moved], gradient[moved] = (
            trial[lower],
            new_energy[lower],
            new_gradient[lower],
        )
    level = np.abs(gradient[:, :shifted]).max(axis=1) <= LEVEL
    z[:, :shifted] -= np.matvec(inverse, gradient[:, :shifted])
    tilts = (first_gradient - gradient) * (np.arange(z.shape[1]) >= shifted)
    sizes = np.linalg.norm(tilts, axis=1, keepdims=True)
    return z, np.where(level, energy, np.inf), tilts / np.where(sizes > 0, sizes, 1)


def _updated(inverse: np.ndarray, move: np.ndarray, turned: np.ndarray) -> np.ndarray:
    """BFGS's update of each inverse Hessian, except where the curvature was not positive."""
    curvature = np.vecdot(move, turned)
    scaled = (move / np.where(curvature > 0, curvature, np.inf)[:, None])[:, :, None]
    shear = np.eye(move.shape[1]) - scaled * turned[:, None]
    return shear @ inverse @ shear.mT + scaled * move[:, None]
