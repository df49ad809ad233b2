"""The four sensitivity methods. Each gives columns that broadcast to (times, factors)."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import stats

from hivjax.analysis.factors import Factor
from hivjax.errors import InputError

Columns = dict[str, np.ndarray]
Run = Callable[[np.ndarray], np.ndarray]
"""From rows of factors to rows of outputs over time."""
Slopes = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From one row of factors to the outputs over time, and their gradients."""

RESAMPLES = 400


def one_at_a_time(run: Run, factors: Sequence[Factor], change: float) -> Columns:
    """The output's relative change when each factor alone falls, then rises, by a share."""
    x, sizes = np.array([(factor.value, factor.size) for factor in factors]).T
    low, high = np.array([factor.allowed for factor in factors]).T
    moved = [np.clip(x + np.diag(sign * change * sizes), low, high) for sign in (-1, 1)]
    outputs = run(np.vstack([x, *moved]))
    baseline = outputs[0]
    if not baseline.all():
        raise InputError(
            "The output is 0, so it has no relative change. Choose another output or time, or "
            "the method gradient."
        )
    down, up = np.split((outputs[1:] / baseline - 1).T, 2, axis=1)
    return {"value": x, "baseline": baseline[:, None], "down": down, "up": up}


def gradients(differentiate: Slopes, factors: Sequence[Factor]) -> Columns:
    """∂y/∂x and, unless y is 0, the elasticity (x / y) ∂y/∂x."""
    x, sizes = np.array([(factor.value, factor.size) for factor in factors]).T
    outputs, slopes = differentiate(x)
    columns = {"value": x, "gradient": slopes}
    if outputs.all():
        columns["elasticity"] = slopes * sizes / outputs[:, None] + 0.0
    return columns


def latin_hypercube(run: Run, factors: Sequence[Factor], samples: int, seed: int) -> Columns:
    """Partial rank correlations over a Latin hypercube (Blower and Dowlatabadi 1994)."""
    low, high = np.array([factor.explored for factor in factors]).T
    x = low + (high - low) * stats.qmc.LatinHypercube(len(factors), rng=seed).random(samples)
    prcc, r_squared = partial_rank_correlation(x, _varying(run(x)))
    columns = {"low": low, "high": high, "prcc": prcc, "p_value": p_value(prcc, *x.shape)}
    return columns | {"r_squared": r_squared[:, None]}


def partial_rank_correlation(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The correlation in rank of each column of y with each of x, given the rest of x.

    With it comes the share of each column's variance in rank that all of x explains.

    `x` is by (run, factor) and `y` by (run, output). With P = (XᵀX)⁻¹ and slopes b, e = b /
    √diag(P), and the correlation, by (output, factor), is e / √(e² + the residual sum of squares).
    """
    x, y = (stats.zscore(stats.rankdata(table, axis=0)) for table in (x, y))
    precision = np.linalg.inv(x.T @ x)
    slopes = precision @ x.T @ y
    unexplained = np.sum((y - x @ slopes) ** 2, axis=0) + 1e-12
    # What a factor explains once the others have had their turn, with its sign.
    explained = slopes / np.sqrt(np.diag(precision))[:, None]
    return (explained / np.sqrt(explained**2 + unexplained)).T, 1 - unexplained / len(y)


def p_value(prcc: np.ndarray, samples: int, factors: int) -> np.ndarray:
    """The two-sided chance of so large a partial correlation from a factor with no effect."""
    return stats.beta.sf(prcc**2, 0.5, (samples - factors - 1) / 2)


def sobol(run: Run, factors: Sequence[Factor], samples: int, seed: int) -> Columns:
    """Saltelli et al.'s (2010) first-order and total indices, with 95% bootstrap intervals."""
    low, high = np.array([factor.explored for factor in factors]).T
    count = len(factors)
    rng = np.random.default_rng(seed)
    unit = stats.qmc.Sobol(2 * count, bits=64, rng=rng).random(samples)
    A, B = (low + (high - low) * half for half in np.hsplit(unit, 2))
    mixed = np.where(np.eye(count, dtype=bool)[:, None], B, A)
    outputs = _varying(run(np.vstack([A, B, *mixed])))
    f = outputs.reshape(count + 2, samples, -1).swapaxes(1, 2)

    def indices(rows: np.ndarray) -> np.ndarray:
        f_A, f_B, *f_AB = f[..., rows]
        result = stats.sobol_indices(
            func={"f_A": f_A, "f_B": f_B, "f_AB": np.array(f_AB)}, n=samples
        )
        return np.reshape([result.first_order, result.total_order], (2, -1, count))

    estimates = indices(np.arange(samples))
    again = [indices(rng.integers(samples, size=samples)) for _ in range(RESAMPLES)]
    lower, upper = np.quantile(again, [0.025, 0.975], axis=0)
    columns = {"low": low, "high": high}
    for i, name in enumerate(("first_order", "total")):
        columns |= {name: estimates[i], f"{name}_lower": lower[i], f"{name}_upper": upper[i]}
    return columns


def _varying(outputs: np.ndarray) -> np.ndarray:
    if (np.ptp(outputs, axis=0) <= 1e-12 * np.abs(outputs).max(axis=0)).any():
        raise InputError(
            "The output is the same for every sample, so there is nothing to explain. Choose "
            "other parameters, another output or a later time."
        )
    return outputs
