"""Draws of each programme's effect, price and coverage today."""

import zlib
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from hivjax.funding.costing import Costing
from hivjax.funding.programmes import ProgrammeSection

_Z95 = float(ndtri(0.975))


class Drawn(NamedTuple):
    """By (draw, programme). Each programme's draws are a Latin hypercube, apart from the others'.

    Attributes:
        effects: By (draw, slot), so the further effects follow those of the programmes.
        prices: Relative to the unit cost.
        multipliers: What a dollar buys, relative to the mean over draws.
        spending: What today's coverage really costs, relative to the mean over draws.
    """

    effects: np.ndarray
    prices: np.ndarray
    coverage: np.ndarray
    saturation: np.ndarray
    multipliers: np.ndarray
    spending: np.ndarray

    @classmethod
    def of(
        cls,
        programmes: Mapping[str, ProgrammeSection],
        costing: Costing,
        eligible: np.ndarray,
        seed: int,
    ) -> "Drawn":
        """`eligible` is by (draw, programme). Over them, the mean coverage is the stated one."""
        count = len(eligible)

        def normals(what: str) -> np.ndarray:
            """By (draw, programme), scaled so that 95% lie within ±1."""
            quantiles = ndtri((np.arange(count) + 0.5) / count) / _Z95
            keys = (zlib.crc32(f"{name} {what}".encode()) for name in programmes)
            return np.transpose(
                [np.random.default_rng([seed, x]).permutation(quantiles) for x in keys]
            )

        each = list(programmes.values())
        effects = _effects(each, normals("effect"))
        prices = np.exp(_around(normals("cost"), np.log([_price_range(one) for one in each])))

        odds = (1 + np.array([one.coverage_error for one in each])) ** normals("coverage")
        odds = np.where(costing.coverage > 0, odds, 1.0)
        ratios = _with_odds(costing.coverage.clip(1e-9), odds)
        ratios /= np.average(ratios, axis=0, weights=eligible + 1e-9)
        coverage = np.where(costing.coverage > 0, costing.coverage * ratios, costing.coverage)
        saturation = _with_odds(costing.saturation, odds)

        is_known = np.array([one.spending is not None for one in each])
        costs = prices * np.where(is_known, 1.0, ratios)
        spending = np.where(is_known, 1.0, costs / costs.mean(axis=0))
        multipliers = 1 / costs / (1 / costs).mean(axis=0)
        return cls(effects, prices, coverage, saturation, multipliers, spending)


def _effects(programmes: list[ProgrammeSection], z: np.ndarray) -> np.ndarray:
    """By (draw, slot). A further effect moves in proportion to its programme's own."""
    ranges = np.array([_effect_range(one) for one in programmes])
    own = _around(z, ranges).clip(0, ranges[:, 2].clip(1))
    relative = np.divide(own, ranges[:, 1], out=np.ones_like(own), where=ranges[:, 1] > 0)
    further = [
        np.minimum(effect * relative[:, at], max(effect, 1))
        for at, one in enumerate(programmes)
        for effect in one.also.values()
    ]
    return np.column_stack([own, *further])


def _effect_range(programme: ProgrammeSection) -> list[float]:
    ends = programme.effect_low, programme.effect, programme.effect_high
    return [programme.effect if end is None else end for end in ends]


def _price_range(programme: ProgrammeSection) -> list[float]:
    """Relative to the unit cost, or where there is none to the middle of the range."""
    ends = [end for end in (programme.cost_low, programme.cost_high) if end]
    middle = programme.unit_cost or float(np.exp(np.mean(np.log(ends or [1.0]))))
    return [(programme.cost_low or middle) / middle, 1.0, (programme.cost_high or middle) / middle]


def _around(z: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """A split normal, from `ranges` by (programme, low, middle or high)."""
    low, middle, high = ranges.T
    return middle + z * np.where(z > 0, high - middle, middle - low)


def _with_odds(share: np.ndarray, times: np.ndarray) -> np.ndarray:
    return share * times / (1 - share + share * times)
