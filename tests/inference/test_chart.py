import jax
import numpy as np

from hivjax.inference.bending import _fitted
from hivjax.inference.chart import Bend


def test_any_bend_preserves_volume_and_so_the_posterior():
    rng, straight = np.random.default_rng(0), Bend.straight(5)
    free = np.array([0.0, 0, 1, 1, 1])
    coefficients = rng.normal(size=straight.coefficients.shape) * (1 - free)
    jacobian = jax.jit(jax.jacobian(Bend(free, rng.normal(size=(5, 5)) / 3, coefficients)))
    for z in rng.normal(size=(5, 5)):
        assert abs(np.linalg.det(jacobian(z)) - 1) < 1e-9


def test_a_fitted_bend_straightens_a_banana():
    def banana(z):
        x, y, w = np.asarray(z).T
        across = x - 3 * y**2
        return (across**2 + y**2 + w**2) / 2, np.array([across, y * (1 - 6 * across), w]).T

    rng = np.random.default_rng(0)
    bend = _fitted(banana, 3, 1, rng)
    for z in rng.normal(size=(20, 3)):
        assert abs(banana(bend(z))[0] - z @ z / 2) < 0.2
