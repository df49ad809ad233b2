"""The optimiser alone, on problems from Hock and Schittkowski (1981) and on closed forms."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hivjax.optim import auglag, multistart


def hs21(x):
    return [x[0] ** 2 / 100 + x[1] ** 2 - 100, 10 - 10 * x[0] + x[1]]


def hs35(x):
    curvature = np.array([[2, 1, 1], [1, 2, 0], [1, 0, 1]])
    return [9 - x @ np.array([8, 6, 4]) + x @ curvature @ x, x[0] + x[1] + 2 * x[2] - 3]


def hs43(x):
    a, b, c, d = x
    return [
        a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
        x @ x + a - b + c - d - 8,
        a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
        2 * a**2 + b**2 + c**2 + 2 * a - b - d - 5,
    ]


def hs65(x):
    return [(x[0] - x[1]) ** 2 + (x[0] + x[1] - 10) ** 2 / 9 + (x[2] - 5) ** 2, x @ x / 48 - 1]


def hs100(x):
    a, b, c, d, e, f, g = x
    squares = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    return [
        squares + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g,
        (2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e) / 127 - 1,
        (7 * a + 3 * b + 10 * c**2 + d - e) / 282 - 1,
        (23 * a + b**2 + 6 * f**2 - 8 * g) / 196 - 1,
        (4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g) / 10,
    ]


def solved(rows, low, high, sample, weights=None, starts=1):
    """The solution, its point and its objective. By default the first row is the objective."""
    low, width = np.array(low, float), np.subtract(high, low)

    def function(u):
        return jnp.stack(rows(low + width * u))

    def values(points):
        return np.array([rows(low + width * u) for u in points])

    sample = (np.atleast_2d(sample) - low) / width
    weights = np.eye(values(sample).shape[1])[0] if weights is None else np.array(weights, float)
    nlp = multistart.NLP(
        None, weights, np.ones(len(low)), values, lambda u: values([u])[0], sample, starts
    )
    program = jax.jit(lambda _, batch: jax.lax.map(partial(auglag.minimize, function), batch))
    found = multistart.solve(nlp, multistart.batched(program, 1, lambda f, xs: [*map(f, xs)]))
    return found, low + width * found.x, nlp.objective(nlp.evaluate(found.x))


@pytest.mark.parametrize(
    ("rows", "low", "high", "start", "least"),
    [
        (hs21, [2, -50], [50, 50], [2, -1], -99.96),
        (hs35, [0] * 3, [3] * 3, [0.5] * 3, 1 / 9),
        (hs65, [-4.5, -4.5, -5], [4.5, 4.5, 5], [-4.5, 4.5, 0], 0.9535288567),
        (hs100, [-5] * 7, [5] * 7, [1, 2, 0, 4, 0, 1, 1], 680.6300573),
    ],
)
def test_hock_and_schittkowski(rows, low, high, start, least):
    found, x, objective = solved(rows, low, high, start)
    assert objective == pytest.approx(least, rel=2e-5)
    assert max(rows(x)[1:]) <= 1e-8 and found.evidence.converged


def test_the_multipliers_of_rosen_and_suzuki():
    found, x, _ = solved(hs43, [-5] * 4, [5] * 4, [0] * 4)
    assert x == pytest.approx([0, 1, 2, -1], abs=1e-3)
    assert found.multipliers[1:] == pytest.approx([1, 0, 2], abs=1e-2)


@pytest.mark.parametrize(("weight", "best"), [(1, 2.5), (1 / 2, 2.5), (1 / 3, 2)])
def test_weights_give_a_minimax_a_tail_mean_or_a_mean(weight, best):
    _, x, _ = solved(lambda x: [(x[0] - c) ** 2 for c in (0, 1, 5)], [-1], [6], [0], [weight] * 3)
    assert x == pytest.approx([best], abs=1e-3)


def test_a_search_that_crosses_a_ridge_comes_back():
    """Beyond the ridge the objective is far lower, and the constraint is only just broken."""

    def rows(x):
        return [1.01 - x[0], 0.01 + (1 - x[0]) * (x[0] - 0.8) * 2]

    _, x, _ = solved(rows, [0], [1], [0.7])
    assert x == pytest.approx([0.9 - np.sqrt(0.015)], abs=1e-4)


def test_a_feasible_set_of_one_point_is_found_and_an_empty_one_is_reported():
    def rows(gap):
        return lambda x: [2 - x[0] - x[1], x[0] - 0.3, 0.3 + gap - x[0], x[1] - x[0], x[0] - x[1]]

    found, x, _ = solved(rows(0), [0, 0], [1, 1], [[0.9, 0.1], [0.3, 0.3]], starts=2)
    assert x == pytest.approx([0.3, 0.3], abs=1e-7) and found.evidence.converged
    found, _, _ = solved(rows(0.1), [0, 0], [1, 1], [0.9, 0.1])
    assert (
        found.evidence.violation == pytest.approx(0.05, rel=0.01) and not found.evidence.converged
    )
