"""A transport map: coordinates in which a posterior is nearly a standard normal.

Surveys pin an epidemic's level far more tightly than any one of its causes, so the posterior is a
thin, curved ridge, which no mass matrix can make round. Additive coupling layers (Dinh et al.
2015), fitted to conditional modes, straighten it. The sampler allows for the map's Jacobian, so a
poor map costs time and never changes the posterior.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from hivjax.core.utils import Numbers
from hivjax.inference.laplace import Affine, EnergyAndGradient, finite

# How many of the narrowest coordinates each coupling shifts, in the order of fitting.
SHIFTED = (3, 1)
# A coupling is quadratic in this many directions, and cubic in the first few of them.
QUADRATIC = 12
CUBIC = 8
# It saturates this many standard deviations out, where a polynomial would run wild.
SATURATION = 30.0
POINTS_PER_TERM = 2.5
# Points lie wider than the posterior, so that its tails are straightened too.
SPREAD = 1.4
# A point whose energy is this much above a normal's lies where no chain will go.
OUT_OF_REACH = 15.0
RIDGE_PENALTY = 0.1
# A search ends where the gradient is this small, in units of the posterior's width.
GRADIENT_TOLERANCE = 0.5
MAX_STEPS = 20


class Coupling(NamedTuple):
    """Shifts the first few coordinates by a polynomial in the others, which preserves volume.

    Attributes:
        free: 1 for a coordinate that the polynomial reads, and 0 for one that it shifts.
        directions: Columns along which the posterior curves, the most curved first.
        coefficients: A row for each of `terms`, and a column for each coordinate.
    """

    free: np.ndarray
    directions: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def identity(cls, size: int) -> Self:
        layer = cls(np.zeros(size), np.zeros((size, min(size, QUADRATIC))), np.zeros(0))
        return layer._replace(coefficients=np.zeros((len(layer.terms(np.zeros(size))), size)))

    def terms(self, z: Numbers) -> Numbers:
        """By (..., term): 1, each free coordinate, and products of two and of three directions."""
        xp = z.__array_namespace__()
        z = z * self.free

        def products(a: Numbers, b: Numbers) -> Numbers:
            return (a[..., :, None] * b[..., None, :]).reshape(*z.shape[:-1], -1)

        along = SATURATION * xp.tanh(z @ self.directions / SATURATION)
        first = along[..., :CUBIC]
        cubes = products(products(first, first), first)
        return xp.concat([xp.ones_like(z[..., :1]), z, products(along, along), cubes], axis=-1)

    def __call__(self, z: Numbers) -> Numbers:
        return z + self.terms(z) @ self.coefficients

    def inverse(self, u: Numbers) -> Numbers:
        return u - self.terms(u) @ self.coefficients

    def log_volume(self, z: Numbers) -> float:
        return 0.0


class TransportMap(NamedTuple):
    """The layers from the sampler's coordinates to the parameters, in the order that they apply.

    They are fitted last to first. Fitting changes no shape, so the map is compiled only once.

    Attributes:
        metric: From the warm-up's draws. It stands for a dense mass matrix.
        couplings: Each a `Coupling` or, for a large model, an `AffineCoupling`.
        laplace: Laplace's approximation at the mode.
    """

    metric: Affine
    couplings: tuple[Any, ...]
    laplace: Affine

    @classmethod
    def identity(cls, size: int) -> Self:
        unchanged = Affine.identity(size)
        return cls(unchanged, (Coupling.identity(size),) * len(SHIFTED), unchanged)

    @property
    def size(self) -> int:
        return len(self.laplace.centre)

    def __call__(self, z: Any) -> Any:
        return self.with_log_volume(z)[0]

    def inverse(self, x: np.ndarray) -> np.ndarray:
        z = self.laplace.inverse(x)
        for coupling in reversed(self.couplings):
            z = coupling.inverse(z)
        return self.metric.inverse(z)

    def with_log_volume(self, z: Any) -> tuple[Any, Any]:
        """The image of `z`, and the log determinant of the Jacobian there, up to a constant."""
        z = self.metric(z)
        log_volume = 0.0
        for coupling in self.couplings:
            log_volume += coupling.log_volume(z)
            z = coupling(z)
        return self.laplace(z), log_volume


def fit_transport(
    energy_in: Callable[[TransportMap], EnergyAndGradient],
    laplace: Affine,
    rng: np.random.Generator,
) -> TransportMap:
    """Laplace's approximation, straightened. `energy_in` composes the energy with a map."""
    transport = TransportMap.identity(len(laplace.centre))._replace(laplace=laplace)
    couplings = list(transport.couplings)
    for done, shifted in enumerate(SHIFTED):
        if shifted < transport.size:
            function = finite(energy_in(transport))
            couplings[-1 - done] = _fit_coupling(function, transport.size, shifted, rng)
            transport = transport._replace(couplings=tuple(couplings))
    return transport


def _fit_coupling(
    function: EnergyAndGradient, size: int, shifted: int, rng: np.random.Generator
) -> Coupling:
    """Ridge regression of the conditional modes, or the identity if too few were found.

    The coefficients are (XᵀX + λ I)⁻¹ Xᵀ shifts, where X is by (point, term).
    """
    free = np.arange(size) >= shifted
    others = size - shifted
    terms = others + math.comb(min(others, QUADRATIC) + 1, 2) + math.comb(min(others, CUBIC) + 2, 3)
    starts = SPREAD * rng.standard_normal((20 + round(POINTS_PER_TERM * terms), size)) * free
    modes, energies, tilts = _conditional_modes(function, starts, shifted)
    reached = energies - function(np.zeros(size))[0] - (starts**2).sum(1) / 2 < OUT_OF_REACH
    layer = Coupling.identity(size)
    if reached.mean() < 0.5:
        return layer
    directions = np.linalg.svd(tilts[reached], full_matrices=False)[2][:QUADRATIC].T
    layer = layer._replace(free=free.astype(float), directions=directions)
    design = layer.terms(starts[reached])
    shifts = (modes - starts)[reached]
    penalised = design.T @ design + RIDGE_PENALTY * np.eye(design.shape[1])
    return layer._replace(coefficients=np.linalg.solve(penalised, design.T @ shifts))


def _conditional_modes(
    function: EnergyAndGradient, starts: np.ndarray, shifted: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each start, the mode over the first coordinates, its energy, and the gradient's change.

    That change, in the other coordinates and of unit length, shows along which the ridge curves.
    This is BFGS for all starts in step, since SciPy's would take longer than the gradients do.
    """
    z = starts.copy()
    energy, gradient = function(starts)
    first_gradient = gradient.copy()
    length = np.ones(len(z))
    inverse = np.tile(np.eye(shifted), (len(z), 1, 1))  # The curvature here is about 1.
    for _ in range(MAX_STEPS):
        going = np.flatnonzero(np.abs(gradient[:, :shifted]).max(axis=1) > GRADIENT_TOLERANCE)
        if not going.size:
            break
        move = -length[going, None] * np.matvec(inverse[going], gradient[going, :shifted])
        trial = z[going] + np.pad(move, [(0, 0), (0, z.shape[1] - shifted)])
        new_energy, new_gradient = function(trial)
        lower = new_energy < energy[going]
        length[going] = np.where(lower, 1.0, length[going] / 4)
        moved = going[lower]
        turned = (new_gradient - gradient[going])[lower, :shifted]
        inverse[moved] = _bfgs_update(inverse[moved], move[lower], turned)
        z[moved] = trial[lower]
        energy[moved] = new_energy[lower]
        gradient[moved] = new_gradient[lower]
    level = np.abs(gradient[:, :shifted]).max(axis=1) <= GRADIENT_TOLERANCE
    z[:, :shifted] -= np.matvec(inverse, gradient[:, :shifted])
    tilts = (first_gradient - gradient) * (np.arange(z.shape[1]) >= shifted)
    sizes = np.linalg.norm(tilts, axis=1, keepdims=True)
    return z, np.where(level, energy, np.inf), tilts / np.where(sizes > 0, sizes, 1)


def _bfgs_update(inverse: np.ndarray, move: np.ndarray, turned: np.ndarray) -> np.ndarray:
    """BFGS's update of each inverse Hessian, except where the curvature was not positive.

    For a move s and a change y in the gradient, by (start, coordinate), it is (I − ρ s yᵀ) H (I − ρ
    y sᵀ) + ρ s sᵀ, with ρ = 1 / sᵀy.
    """
    curvature = np.vecdot(move, turned)
    scaled = (move / np.where(curvature > 0, curvature, np.inf)[:, None])[:, :, None]
    shear = np.eye(move.shape[1]) - scaled * turned[:, None]
    return shear @ inverse @ shear.mT + scaled * move[:, None]
