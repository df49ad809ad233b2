"""The equations of a steady state, and the search for all their roots."""

from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array
from scipy.linalg import null_space, orth

from hivjax.analysis.coordinates import NEGLIGIBLE, People, Proportions, choose_coordinates
from hivjax.core import Model

STARTS = 192
ITERATIONS = 70
# Points closer than this are one equilibrium.
SAME = 1e-6
# The search takes time in proportion to the cube of the number of unknowns.
MAX_UNKNOWNS = 250


class SteadyStates(eqx.Module):
    """A model with its rates frozen, as equations whose roots are its equilibria.

    Attributes:
        conserved: Projects on what the flows cannot change, such as a closed population's size.
            The residual ties those quantities to their starting values.
        rate_scale: The size of the fastest rate, by which tolerances are scaled.
    """

    model: Model
    time: Array
    coordinates: People
    conserved: np.ndarray
    rate_scale: np.ndarray

    @classmethod
    def of(cls, model: Model, time: Array) -> Self:
        now = model.at(time)
        coordinates = choose_coordinates(now, time)
        size = coordinates.size
        untied = cls(now, time, coordinates, np.zeros((size, size)), np.ones(()))
        points = np.random.default_rng(0).uniform(0.5, 1.5, (4, size))
        jacobians = [untied.linearise(z / z.sum())[1] for z in points]
        moving = orth(np.hstack(jacobians), rcond=1e-11)
        rate_scale = np.abs(np.linalg.eigvals(jacobians[0])).max() or 1.0
        return cls(now, time, coordinates, np.eye(size) - moving @ moving.T, np.asarray(rate_scale))

    def with_value(self, name: str, value: float | Array) -> Self:
        """The same equations with one parameter changed."""
        model = self.model.replace({name: value})
        return type(self)(model, self.time, self.coordinates, self.conserved, self.rate_scale)

    def residual(self, z: Array) -> Array:
        drift = self.conserved @ (z - self.coordinates.point(self.model.first_state()))
        return self.coordinates.field(self.model, self.time, z) - self.rate_scale * drift

    def linearise(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residual and its Jacobian at a point, or at each of a stack of points."""
        residual, jacobian = _linearise(self, z)
        return np.asarray(residual), np.asarray(jacobian)

    @property
    def infected(self) -> np.ndarray:
        """Which entries of a point are infected people."""
        return self.coordinates.mask(self.model.infected)

    @property
    def too_large(self) -> bool:
        return self.coordinates.size > MAX_UNKNOWNS

    def declared_disease_free(self) -> np.ndarray:
        """`Model.disease_free_state` as a point."""
        return np.array(_declared_disease_free(self))

    def disease_free(self) -> np.ndarray | None:
        """The steady state without infection, or None if the population then never settles."""
        z = self._newton(self.declared_disease_free(), ~self.infected)
        return z if z is not None and z.min() > -NEGLIGIBLE else None

    def endemic(self) -> list[np.ndarray]:
        """Every root with infection that the search reaches, and the ends of any line of roots."""
        roots = [] if self.too_large else self._distinct(self._search())
        on_a_line = [self.free_directions(z).size > 0 for z in roots]
        if sum(on_a_line) <= 2:
            return roots
        line = [z for z, free in zip(roots, on_a_line, strict=True) if free]
        line.sort(key=lambda z: z @ self.infected / z.sum())
        isolated = [z for z, free in zip(roots, on_a_line, strict=True) if not free]
        return self._distinct(
            [*isolated, self._end_of_line(line[0], -1), self._end_of_line(line[-1], 1)]
        )

    def free_directions(self, z: np.ndarray) -> np.ndarray:
        """Columns along which a root stays a root, as when two strains are equally fit."""
        return null_space(self.linearise(z)[1], rcond=NEGLIGIBLE)

    def _search(self) -> list[np.ndarray]:
        """Newton's method from many starts at once.

        Two thirds of the starts are deflated: they solve residual / infected = 0, which lacks the
        disease-free root that would otherwise hide an unstable state close to it. The others set
        out with implicit Euler steps of growing length, which follow the flow to a stable state.
        """
        z = self._starts()
        infected = self.infected
        follows_flow = np.arange(STARTS) % 3 == 0
        with np.errstate(all="ignore"):  # A start that goes astray is dropped below.
            for iteration in range(ITERATIONS):
                residual, jacobian = self.linearise(z)
                damping = self.rate_scale * (1e-10 + follows_flow * 0.7**iteration)
                matrix = damping[:, None, None] * np.eye(z.shape[1]) - jacobian
                step = _solve_each(matrix, residual)
                deflation = 1 + (step @ infected) / (z @ infected)
                step /= np.where(follows_flow, 1, deflation)[:, None]
                z = np.clip(z + step, z / 10, 10 * z + 1)
            error = np.abs(self.linearise(z)[0]).max(axis=1)
            cases = z @ infected
            found = (error < NEGLIGIBLE * self.rate_scale * cases) & (cases > 1e-8 * z.sum(axis=1))
        return list(z[found & (z.sum(axis=1) > SAME)])

    def _starts(self) -> np.ndarray:
        """Points with prevalence from 0.01% to 99%, spread at random over the compartments."""
        rng = np.random.default_rng(0)
        layout = self.coordinates
        infected = layout.by_group(self.infected)
        half = STARTS // 2
        levels = np.append(np.geomspace(1e-4, 0.2, half), np.linspace(0.2, 0.99, half))
        prevalence = rng.permutation(levels)[:, None, None]
        weights = rng.exponential(size=(STARTS, *infected.shape)) ** 2
        ill = weights * infected
        well = weights * ~infected
        x = prevalence * ill / ill.sum(axis=1, keepdims=True)
        x += (1 - prevalence) * well / well.sum(axis=1, keepdims=True)
        if not isinstance(layout, Proportions):
            # An equilibrium's population may be far from the disease-free one.
            scale = np.exp(rng.normal(size=STARTS) * np.linspace(0, 3, STARTS))[:, None, None]
            x *= scale * layout.by_group(self.declared_disease_free()).sum(axis=0)
        return x.reshape(STARTS, -1)

    def _newton(self, z: np.ndarray, free: np.ndarray) -> np.ndarray | None:
        """The root that Newton's method reaches by moving only the `free` entries, if any."""
        z = z.copy()
        for _ in range(ITERATIONS):
            residual, jacobian = self.linearise(z)
            if not np.isfinite(jacobian).all() or z.sum() < SAME:
                return None
            if np.abs(residual).max() <= 1e-12 * self.rate_scale * z.sum():
                return z
            z[free] -= np.linalg.lstsq(jacobian[:, free], residual, rcond=1e-11)[0]
        return None

    def _end_of_line(self, z: np.ndarray, sign: int) -> np.ndarray:
        """Along a line of roots, towards more or less infection, until a compartment empties."""
        free = self.free_directions(z)
        direction = sign * free @ (free.T @ (self.infected - z @ self.infected / z.sum()))
        falling = direction < -SAME * np.abs(direction).max()
        if not falling.any():
            return z
        end = z + direction * (z[falling] / -direction[falling]).min()
        left = end > SAME * end.sum()
        root = self._newton(end * left, left)
        return root if root is not None and root.min() >= 0 and root @ self.infected > 0 else z

    @staticmethod
    def _distinct(points: list[np.ndarray]) -> list[np.ndarray]:
        roots: list[np.ndarray] = []
        for z in points:
            if all(np.abs(z - other).max() > SAME * z.sum() for other in roots):
                roots.append(np.where(z > 1e-14 * z.sum(), z, 0.0))
        return roots


def _solve_each(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Solve a stack of linear systems, giving NaN for those that have no solution."""
    usable = np.isfinite(np.linalg.slogdet(matrices).logabsdet)
    solutions = np.full_like(vectors, np.nan)
    solutions[usable] = np.linalg.solve(matrices[usable], vectors[usable, :, None])[..., 0]
    return solutions


@eqx.filter_jit
def _linearise(equations: SteadyStates, z: Any) -> tuple[Array, Array]:
    def at(z: Array) -> tuple[Array, Array]:
        jacobian, residual = jax.jacfwd(lambda z: (equations.residual(z),) * 2, has_aux=True)(z)
        return residual, jacobian

    return at(z) if z.ndim == 1 else jax.vmap(at)(z)


@eqx.filter_jit
def _declared_disease_free(equations: SteadyStates) -> Array:
    return equations.coordinates.point(equations.model.disease_free_state())
