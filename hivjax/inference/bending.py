"""Learning how a posterior curves, by tracing the floor of its valley."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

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
    with ThreadPoolExecutor(2) as threads:  # One does SciPy's part while XLA works for the other.
        found = list(threads.map(lambda z: _floor(function, z, shifted), starts))
    floors, energies, tilts = map(np.array, zip(*found, strict=True))
    reached = energies - function(np.zeros(size))[0] - (starts**2).sum(1) / 2 < OUT_OF_REACH
    bend = Bend.straight(size)
    if reached.mean() < 0.5:
        return bend
    directions = np.linalg.svd(tilts[reached], full_matrices=False)[2][:QUADRATIC].T
    bend = bend._replace(free=free.astype(float), directions=directions)
    design, shifts = bend.terms(starts[reached]), (floors - starts)[reached]
    penalised = design.T @ design + RIDGE_PENALTY * np.eye(design.shape[1])
    return bend._replace(coefficients=np.linalg.solve(penalised, design.T @ shifts))


def _floor(
    function: EnergyAndGradient, start: np.ndarray, shifted: int
) -> tuple[np.ndarray, float, np.ndarray]:
    """The lowest point along the first coordinates, its energy, and which way the wall tilts."""
    from scipy.optimize import minimize

    gradients = []

    def across(u: np.ndarray) -> tuple[float, np.ndarray]:
        energy, gradient = function(np.concatenate([u, start[shifted:]]))
        gradients.append(gradient)
        return energy, gradient[:shifted]

    found = minimize(across, start[:shifted], jac=True, options={"gtol": 0.5, "maxiter": 15})
    lowest = found.x - found.hess_inv @ found.jac if found.success else found.x
    tilt = (gradients[0] - gradients[-1]) * (np.arange(len(start)) >= shifted)
    energy = found.fun if found.success else math.inf
    return np.concatenate([lowest, start[shifted:]]), energy, tilt / (np.linalg.norm(tilt) or 1)
