"""The modes of a density, by multistart BFGS, and Laplace's approximation at each."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.optimize import OptimizeResult

EnergyAndGradient = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Minus a log density, with its gradient: at one point, or at each row of an array."""

REJECTED = 1e15  # SciPy's line search backs away from a large number, but not from infinity.
# Searches go on until this share of starts is expected to lead to a mode not yet seen, and this
# many have ended as low as the best.
UNSEEN_SHARE = 0.01
CONFIRMATIONS = 3
MAX_STARTS = 150
# A small model's searches are cheap, so it gets more of them.
MIN_GRADIENTS = 1000
# Some starts lie this many times as far out as the prior's draws.
OVERDISPERSION = 2.5
# Ends that are this close, in standard deviations of the prior, are one mode.
SAME_MODE = 0.01
# A mode whose energy is this far above the best holds no mass, however wide it is.
NEGLIGIBLE_ENERGY = 30.0
NEGLIGIBLE_SHARE = 0.01


class Affine(NamedTuple):
    """The map from `z` to `centre + factor @ z`, of one point or of each row."""

    centre: np.ndarray
    factor: np.ndarray

    @classmethod
    def identity(cls, size: int) -> Self:
        return cls(np.zeros(size), np.eye(size))

    def __call__(self, z: Any) -> Any:
        return self.centre + z @ self.factor.T

    def inverse(self, x: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.factor, (x - self.centre).T).T


class Mode(NamedTuple):
    """A local maximum of a density.

    Attributes:
        laplace: Maps a standard normal to the approximation, the narrowest direction first.
        share: Of the mass of all the modes found, by that approximation.
        confirmed: Whether several searches ended as low. If not, a better mode may be hidden.
    """

    laplace: Affine
    share: float
    confirmed: bool


def finite(function: EnergyAndGradient) -> EnergyAndGradient:
    """`function` in the form that minimisers can bear."""

    def guarded(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        energy, gradient = function(x)
        usable = np.isfinite(energy) & np.isfinite(gradient).all(axis=-1)
        return np.where(usable, energy, REJECTED), np.where(usable[..., None], gradient, 0.0)

    return guarded


def standardiser(prior_draws: np.ndarray) -> Affine:
    """The map from coordinates in which the prior has a median of 0 and a spread of 1."""
    lower, centre, upper = np.quantile(prior_draws, [0.16, 0.5, 0.84], axis=0)
    return Affine(centre, np.diag(upper - lower) / 2)


def pulled_back(function: EnergyAndGradient, affine: Affine) -> EnergyAndGradient:
    """`function` of `affine(z)`, with its gradient in `z`."""

    def composed(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        energy, gradient = function(affine(z))
        return energy, gradient @ affine.factor

    return composed


def find_modes(function: EnergyAndGradient, prior_draws: np.ndarray) -> list[Mode]:
    """The modes that hold any mass, the heaviest first. There are none if no point is usable.

    The searches start from the prior's draws, so they need no guess.
    """
    prior = standardiser(prior_draws)
    function = pulled_back(finite(function), prior)
    searches = _multistart(function, prior.inverse(prior_draws))
    lowest = min((search.fun for search in searches), default=REJECTED)
    ends = _distinct([s for s in searches if s.fun < min(lowest + NEGLIGIBLE_ENERGY, REJECTED)])
    normals = [Affine(prior(e.x), prior.factor @ _laplace_factor(function, e.x)) for e in ends]
    return ranked(normals, [end.fun for end in ends], [_confirmed(searches, end) for end in ends])


def ranked(
    normals: Sequence[Affine], energies: Sequence[float], confirmed: Sequence[bool]
) -> list[Mode]:
    """Those of some modes that hold any mass by Laplace's approximation, the heaviest first."""
    if not normals:
        return []
    masses = np.linalg.slogdet([normal.factor for normal in normals])[1] - energies
    shares = np.exp(masses - np.logaddexp.reduce(masses))
    order = np.argsort(-shares, kind="stable")
    return [
        Mode(normals[i], float(shares[i]), confirmed[i])
        for i in order
        if i == order[0] or shares[i] >= NEGLIGIBLE_SHARE
    ]


def unvisited(function: EnergyAndGradient, modes: Sequence[Mode], draws: np.ndarray) -> list[Mode]:
    """The modes whose basin some chain never entered, given draws of (chain, draw, coordinate)."""

    def visits(chain: np.ndarray, mode: Affine) -> bool:
        local = pulled_back(finite(function), mode)
        z = mode.inverse(chain)
        nearest = z[np.argmin((z**2).sum(axis=1))]
        # Either the straight way there never climbs, or a descent along a curved ridge arrives.
        energies = local(np.linspace(nearest, 0 * nearest, 64))[0]
        if (energies - np.minimum.accumulate(energies)).max() < 0.5:
            return True
        return bool(np.linalg.norm(_descend(local, nearest).x) < 1)

    return [mode for mode in modes if not all(visits(chain, mode.laplace) for chain in draws)]


def _multistart(function: EnergyAndGradient, draws: np.ndarray) -> list[OptimizeResult]:
    """Local searches until Boender and Rinnooy Kan's (1987) rule expects no further mode."""
    searches: list[OptimizeResult] = []
    for count, start in enumerate(_starts(function, draws)[:MAX_STARTS], start=1):
        searches.append(_descend(function, start))
        if sum(search.nfev for search in searches) < MIN_GRADIENTS:
            continue
        found = max(1, len(_distinct([search for search in searches if search.success])))
        enough = found * (found + 1) <= UNSEEN_SHARE * count * (count - 1)
        if enough and _confirmed(searches, min(searches, key=lambda search: search.fun)):
            break
    return searches


def _starts(function: EnergyAndGradient, draws: np.ndarray) -> np.ndarray:
    """By turns a good point, an arbitrary one, and a good one far from any that is better.

    The last kind is nearest-better clustering, which finds a basin that holds few of the draws.
    """
    from scipy.spatial.distance import cdist

    points = np.vstack([np.zeros_like(draws[0]), draws, OVERDISPERSION * draws[: len(draws) // 4]])
    energies = function(points)[0]
    points = points[energies < REJECTED]
    energies = energies[energies < REJECTED]
    best = np.argsort(energies, kind="stable")
    good = best[: len(best) // 3 + 1]
    is_better = np.tri(len(good), k=-1, dtype=bool)
    gaps = cdist(points[good], points[good]).min(axis=1, where=is_better, initial=np.inf)
    isolated = good[np.argsort(-gaps, kind="stable")]
    turns = itertools.zip_longest(range(len(points)), best, isolated, fillvalue=0)
    return points[list(dict.fromkeys(itertools.chain(*turns)))]


def _descend(function: EnergyAndGradient, start: np.ndarray) -> OptimizeResult:
    from scipy.optimize import minimize

    return minimize(function, start, jac=True, method="BFGS", options={"gtol": 1e-3})


def _distinct(searches: Sequence[OptimizeResult]) -> list[OptimizeResult]:
    """The lowest search to have ended at each place."""
    ends: list[OptimizeResult] = []
    for search in sorted(searches, key=lambda search: search.fun):
        if all(np.abs(search.x - end.x).max() > SAME_MODE for end in ends):
            ends.append(search)
    return ends


def _confirmed(searches: Sequence[OptimizeResult], end: OptimizeResult) -> bool:
    return sum(search.fun < end.fun + 1 for search in searches) >= CONFIRMATIONS


def _laplace_factor(function: EnergyAndGradient, z: np.ndarray, step: float = 1e-5) -> np.ndarray:
    """A root of the inverse Hessian, from differences of gradients, which compile nothing more.

    With the Hessian as V Λ Vᵀ it is V Λ^(−½), by (coordinate, direction), the narrowest first.
    """
    shifts = step * np.eye(len(z))
    here = function(z)[1]
    slopes = np.zeros_like(shifts)
    sides = np.zeros(len(z))
    for sign in (1, -1):  # At the edge of a parameter's range, only one side is usable.
        energies, gradients = function(z + sign * shifts)
        slopes += (energies < REJECTED)[:, None] * (gradients - here) / (sign * step)
        sides += energies < REJECTED
    hessian = slopes / np.maximum(sides, 1)[:, None]
    curvature, directions = np.linalg.eigh((hessian + hessian.T) / 2)
    # A flat direction gets no more than twice the prior's spread.
    return (directions / np.sqrt(np.maximum(curvature, 0.25)))[:, ::-1]
