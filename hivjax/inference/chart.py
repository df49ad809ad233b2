"""Coordinates in which a posterior is nearly a standard normal.

Surveys pin an epidemic's level far more tightly than any one of its causes, so the posterior is a
thin, curved sheet. No linear map, and so no mass matrix, can make that round. A chart also bends.
Its Jacobian is constant, so a poor chart costs time and never changes the posterior.
"""

from typing import Any, NamedTuple, Self

import numpy as np

# A bend is quadratic in this many directions, and cubic in the first few of them.
QUADRATIC, CUBIC = 12, 8
# It levels off this many standard deviations out, where a polynomial would run wild.
REACH = 30.0


class Affine(NamedTuple):
    centre: np.ndarray
    factor: np.ndarray

    @classmethod
    def identity(cls, size: int) -> Self:
        return cls(np.zeros(size), np.eye(size))

    def __call__(self, z: Any) -> Any:
        return self.centre + z @ self.factor.T


class Bend(NamedTuple):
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
    def straight(cls, size: int) -> Self:
        bend = cls(np.zeros(size), np.zeros((size, min(size, QUADRATIC))), np.zeros(0))
        return bend._replace(coefficients=np.zeros((len(bend.terms(np.zeros(size))), size)))

    def terms(self, z: Any) -> Any:
        xp, z = z.__array_namespace__(), z * self.free

        def products(a: Any, b: Any) -> Any:
            return (a[..., :, None] * b[..., None, :]).reshape(*z.shape[:-1], -1)

        along = REACH * xp.tanh(z @ self.directions / REACH)
        first = along[..., :CUBIC]
        cubes = products(products(first, first), first)
        return xp.concat([xp.ones_like(z[..., :1]), z, products(along, along), cubes], axis=-1)

    def __call__(self, z: Any) -> Any:
        return z + self.terms(z) @ self.coefficients


class Chart(NamedTuple):
    """Maps from the sampler's coordinates to the parameters, in the order that they apply.

    They are learnt last to first. A chart's shapes never change, so it is compiled only once.
    """

    from_draws: Affine
    fine: Bend
    coarse: Bend
    from_mode: Affine

    @classmethod
    def identity(cls, size: int) -> Self:
        unchanged, straight = Affine.identity(size), Bend.straight(size)
        return cls(unchanged, straight, straight, unchanged)

    def __call__(self, z: Any) -> Any:
        for step in self:
            z = step(z)
        return z
