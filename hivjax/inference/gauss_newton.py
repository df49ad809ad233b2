"""Modes and approximate draws of a posterior whose solves are too costly to spend by the thousand.

Both come from the Jacobian J of the likelihood's residuals, by finite differences, so no gradient
is compiled. In coordinates in which the prior is a standard normal, the curvature is I + JᵀJ.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from hivjax.core import Progress, no_progress
from hivjax.inference.laplace import CONFIRMATIONS, Affine, Mode, ranked, standardiser

EnergyAndResiduals = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""At each row of an array: minus a log density, infinite to reject it, and the residuals."""

DIFFERENCE = 1e-6
MAX_STARTS = 8
MAX_JACOBIANS = 40
# A search ends when a step gains, or promises, less energy than this.
ENERGY_TOLERANCE = 0.02
# Each Jacobian serves steps with all these multiples of the last damping.
DAMPINGS = np.array([0, 0.1, 1, 10, 100, 1000])
# A draw is corrected until it is this near its target, in posterior standard deviations.
DRAW_TOLERANCE = 1.0
MAX_CORRECTIONS = 25


class Linearisation(NamedTuple):
    """A density about one point, in coordinates in which the prior is a standard normal.

    Attributes:
        jacobian: Of the residuals, as (residual, coordinate).
        curvature, directions: The eigenvalues and vectors of I + JᵀJ, the largest first.
    """

    z: np.ndarray
    energy: float
    gradient: np.ndarray
    residuals: np.ndarray
    jacobian: np.ndarray
    curvature: np.ndarray
    directions: np.ndarray

    @classmethod
    def at(cls, function: EnergyAndResiduals, z: np.ndarray) -> Self:
        """By forward differences, (f(z + h eᵢ) − f(z)) / h, or backward ones at a range's edge."""
        steps = np.full(len(z), DIFFERENCE)
        unit = np.eye(len(z))
        energies, residuals = function(np.vstack([z, z + DIFFERENCE * unit]))
        if (edge := np.flatnonzero(np.isinf(energies[1:]))).size:  # Of a parameter's range.
            steps[edge] *= -1
            energies[edge + 1], residuals[edge + 1] = function(z - DIFFERENCE * unit[edge])
        usable = np.isfinite(energies[1:])
        jacobian = np.where(usable, (residuals[1:] - residuals[0]).T / steps, 0.0)
        gradient = np.where(usable, (energies[1:] - energies[0]) / steps, 0.0)
        curvature, directions = np.linalg.eigh(unit + jacobian.T @ jacobian)
        order = curvature[::-1].clip(1), directions[:, ::-1]
        return cls(z, float(energies[0]), gradient, residuals[0], jacobian, *order)

    @property
    def laplace(self) -> Affine:
        return Affine(self.z, self.directions / np.sqrt(self.curvature))

    def solved(self, vectors: np.ndarray, damping: np.ndarray) -> np.ndarray:
        """Each row of `vectors` times the inverse of the curvature, with its own damping added."""
        return (vectors @ self.directions / (self.curvature + damping[:, None])) @ self.directions.T

    def nonlinearity(self, z: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """Jᵀ times that part of the residuals at each row of `z` which J does not predict."""
        return (residuals - self.residuals - (z - self.z) @ self.jacobian.T) @ self.jacobian


def whitener(prior_draws: np.ndarray) -> Affine:
    """The map from coordinates in which the prior is about a standard normal."""
    scaled = standardiser(prior_draws)
    correlation = np.atleast_2d(np.corrcoef(scaled.inverse(prior_draws).clip(-4, 4).T))
    return Affine(scaled.centre, scaled.factor @ np.linalg.cholesky(correlation))


def in_coordinates(function: EnergyAndResiduals, affine: Affine) -> EnergyAndResiduals:
    return lambda z: function(affine(z))


def find_modes(
    function: EnergyAndResiduals,
    prior: Affine,
    starts: np.ndarray,
    progress: Progress = no_progress,
) -> list[Mode]:
    """The modes that hold any mass, the heaviest first, from the first few of these starts."""
    ends: list[Linearisation] = []
    energies: list[float] = []

    def agreeing(energy: float) -> int:
        return sum(other < energy + 1 for other in energies)

    for start in prior.inverse(starts[:MAX_STARTS]):
        progress("Looking for modes", agreeing(min(energies, default=0)) / CONFIRMATIONS)
        end = _descend(in_coordinates(function, prior), start, ends)
        energies.append(end.energy)
        ends += [] if any(end is known for known in ends) else [end]
        if agreeing(min(energies)) >= CONFIRMATIONS:
            break
    normals = [Affine(prior(end.z), prior.factor @ end.laplace.factor) for end in ends]
    confirmed = [agreeing(end.energy) >= CONFIRMATIONS for end in ends]
    return ranked(normals, [end.energy for end in ends], confirmed)


def _descend(
    function: EnergyAndResiduals, z: np.ndarray, known: list[Linearisation]
) -> Linearisation:
    """Levenberg-Marquardt, with each step bent along the ridge (Transtrum and Sethna 2012).

    It stops early on coming within the reach of a `known` mode, which is then the result.
    """
    damping = 10.0
    for _ in range(MAX_JACOBIANS):
        here = Linearisation.at(function, z)
        dampings = damping * DAMPINGS
        trials = z - here.solved(here.gradient[None], dampings)
        if here.gradient @ (z - trials[0]) / 2 < ENERGY_TOLERANCE:
            break
        energies, residuals = function(trials)
        drift = np.where(np.isfinite(energies)[:, None], here.nonlinearity(trials, residuals), 0)
        bent = trials - here.solved(drift, dampings)
        trials = np.vstack([trials, bent])
        energies = np.append(energies, function(bent)[0])
        best = int(np.argmin(energies))
        if energies[best] > here.energy - ENERGY_TOLERANCE:
            if damping > here.curvature[0] / DAMPINGS[-1]:
                break
            damping *= DAMPINGS[-1]
            continue
        z = trials[best]
        damping = max(dampings[best % len(dampings)], damping / 30, 0.1)
        if reached := _reached(known, z, energies[best]):
            return reached
    return _reached(known, here.z, here.energy) or here


def _reached(known: list[Linearisation], z: np.ndarray, energy: float) -> Linearisation | None:
    near = (end for end in known if np.abs(z - end.z).max() < 1 and abs(energy - end.energy) < 1)
    return next(near, None)


def unvisited(function: EnergyAndResiduals, modes: Sequence[Mode], draws: np.ndarray) -> list[Mode]:
    """The modes from which a ridge of energy parts some chain, given (chain, draw, coordinate)."""

    def visits(chain: np.ndarray, mode: Affine) -> bool:
        z = mode.inverse(chain)
        nearest = z[np.argmin((z**2).sum(axis=1))]
        energies = function(mode(np.linspace(nearest, 0 * nearest, 16)))[0]
        return bool((energies - np.minimum.accumulate(energies)).max() < 0.5)

    return [mode for mode in modes if not all(visits(chain, mode.laplace) for chain in draws)]


def randomised_optima(
    function: EnergyAndResiduals,
    mode: Linearisation,
    normals: np.ndarray,
    progress: Progress = no_progress,
) -> np.ndarray:
    """Draws by randomise-then-optimise (Bardsley et al. 2014), without its weights.

    Each row of `normals` gives a draw from Laplace's approximation, which is then moved until the
    residuals are where that approximation expects them. So the draws follow a curved ridge. This
    is Broyden's method, for all draws in step. One that finds no such place is NaN.
    """
    laplace = mode.laplace
    count, size = normals.shape

    def misses(rows: np.ndarray, u: np.ndarray) -> np.ndarray:
        z = laplace(u)
        energies, residuals = function(z)
        found = u + mode.nonlinearity(z, residuals) @ laplace.factor - normals[rows]
        return np.where(np.isfinite(energies)[:, None], found, np.nan)

    # From the mode, where the miss is known, the first step is to Laplace's own draw.
    u = np.zeros_like(normals)
    miss = -normals
    length = np.ones(count)
    inverse = np.tile(np.eye(size), (count, 1, 1))
    going = np.arange(count)
    for step in range(MAX_CORRECTIONS):
        progress("Drawing from the approximation", 1 - 0.6**step)
        move = -length[going, None] * np.matvec(inverse[going], miss[going])
        new = misses(going, u[going] + move)
        solved = np.isfinite(new).all(axis=1)
        length[going] = np.where(solved, 1.0, length[going] / 2)
        rows = going[solved]
        move = move[solved]
        new = new[solved]
        if step:
            undone = np.matvec(inverse[rows], new - miss[rows])
            row = np.vecmat(move, inverse[rows]) / np.vecdot(move, undone)[:, None]
            inverse[rows] += (move - undone)[:, :, None] * row[:, None, :]
        u[rows] = u[rows] + move
        miss[rows] = new
        going = np.flatnonzero(np.linalg.norm(miss, axis=1) > DRAW_TOLERANCE)
        if not going.size:
            break
    u -= np.matvec(inverse, miss)
    u[going] = np.nan
    return laplace(u)
