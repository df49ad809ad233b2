"""`bifurcation`, and its result."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import brentq

from hivjax import limits
from hivjax.analysis.continuation import Branch, Continuation, Landmark, Point
from hivjax.analysis.equilibria import DiseaseFree, Equilibrium, disease_free, equilibrium, explain
from hivjax.analysis.reproduction import frozen_time, one_model, r0
from hivjax.analysis.steady import SteadyStates
from hivjax.core import Model
from hivjax.errors import InputError
from hivjax.text import wrapped

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# Shares of the range: where the disease-free state is examined, and where branches are sought.
GRID = np.linspace(0, 1, 101)
SEEDS = (0.471, 0.003, 0.997, 0.051, 0.137, 0.293, 0.619, 0.827)


@dataclass(frozen=True, eq=False, repr=False)
class Bifurcation:
    """A model's equilibria along one parameter.

    Attributes:
        branches: The disease-free one, then the endemic ones.
        folds: Where two endemic equilibria meet and vanish.
        crossings: Where the disease-free state changes its stability.
        notes: What a reader must know to use the diagram.
    """

    parameter: str
    branches: tuple[Branch, ...]
    folds: tuple[Landmark, ...]
    crossings: tuple[Landmark, ...]
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        low, high = self.branches[0].values[[0, -1]]
        name = self.parameter
        lines = [f"Along {name} from {low:g} to {high:g}:"]
        lines += [
            f"  the disease-free state changes stability at {point.value:.7g} (R0 = {point.r0:.7g})"
            for point in self.crossings
        ] or [f"  the disease-free state is {'' if self.branches[0].stable[0] else 'un'}stable"]
        lines += [
            f"  a fold at {fold.value:.7g} (R0 = {fold.r0:.7g}, prevalence {fold.prevalence:.7g})"
            for fold in self.folds
        ]
        lines += [
            f"  an endemic branch from {b.values.min():.4g} to {b.values.max():.4g}, prevalence"
            f" {b.prevalence.min():.4f} to {b.prevalence.max():.4f}, {_stability(b.stable)}"
            for b in self.branches[1:]
        ] or ["  no endemic branch was found"]
        return "\n".join([*lines, *wrapped(self.notes)])

    def to_dict(self) -> dict[str, Any]:
        """Plain values, fit for JSON."""
        return vars(self) | {
            "branches": [{k: v.tolist() for k, v in vars(b).items()} for b in self.branches],
            "folds": [vars(point) for point in self.folds],
            "crossings": [vars(point) for point in self.crossings],
        }

    def to_pandas(self) -> pd.DataFrame:
        """A row for each point of each branch."""
        import pandas as pd

        frames = [pd.DataFrame({"branch": i} | vars(b)) for i, b in enumerate(self.branches)]
        return pd.concat(frames, ignore_index=True).rename(columns={"values": "value"})

    def plot(self, against_r0: bool = False) -> Figure:
        """Prevalence against the parameter, or against R0, dashed where it is unstable.

        Args:
            against_r0: Put R0 on the horizontal axis.
        """
        from hivjax.analysis import plots

        return plots.diagram(self.parameter, self.branches, self.folds, self.crossings, against_r0)


def bifurcation(
    model: Model,
    parameter: str,
    low: float | None = None,
    high: float | None = None,
    *,
    time: float | None = None,
) -> Bifurcation:
    """Every branch of equilibria, stable or not, as `parameter` goes from `low` to `high`.

    The range is by default the parameter's plausible one. A vector moves as one value, and a part
    such as `tau.urban_men` alone. Rates that change over time are frozen at `time`.

    Args:
        model: Any model.
        parameter: The name of the one to vary.
        low: Its least value.
        high: Its greatest.
        time: The date at which rates are frozen. By default the model's start.

    Examples:
        >>> import hivjax
        >>> model = hivjax.load_model("vaccine", "backward-bifurcation")
        >>> round(bifurcation(model, "transmission_rate", 0.2, 0.3).crossings[0].value, 6)
        0.28
    """
    t = frozen_time(one_model(model), time)
    now = model.at(t)
    low, high = _range(now, parameter, low, high)
    # Coordinates are chosen inside the range, as a rate of 0 at its end may switch flows off.
    typical = now.replace({parameter: low + SEEDS[0] * (high - low)})
    continuation = Continuation(SteadyStates.of(typical, t), parameter, low, high)

    def number(along: float) -> float:
        return float(r0(continuation.at(along).model, time=float(t)))

    def landmark(along: float, prevalence: float) -> Landmark:
        return Landmark(continuation.value(along), prevalence, number(along))

    def branch(points: list[tuple[float, Equilibrium]]) -> Branch:
        rows = [(continuation.value(s), e.prevalence, e.stable, number(s)) for s, e in points]
        return Branch(*map(np.array, zip(*rows, strict=True)))

    uninfected = {float(along): disease_free(continuation.at(along)) for along in GRID}
    crossings = _crossings(continuation, uninfected)
    uninfected |= {along: disease_free(continuation.at(along)) for along in crossings}
    branches = [branch([(along, uninfected[along].equilibrium) for along in sorted(uninfected)])]
    folds = []
    drifts = {SEEDS[0]: 0.0}
    for curve in _endemic_curves(continuation, crossings):
        points = [(u[-1], equilibrium(continuation.at(u[-1]), u[:-1])) for u, _ in curve]
        branches.append(branch(points))
        folds += [
            landmark(s, e.prevalence) for (s, e), p in zip(points, curve, strict=True) if p.is_fold
        ]
        drifts |= {along: e.drift for along, e in points}
    return Bifurcation(
        parameter,
        tuple(branches),
        tuple(sorted(folds, key=lambda point: point.value)),
        tuple(landmark(along, 0.0) for along in crossings),
        tuple(_notes(model, continuation.at(max(drifts, key=drifts.__getitem__)))),
    )


def _range(model: Model, name: str, low: float | None, high: float | None) -> tuple[float, float]:
    usual = model.parameters()[model.locate(name)[0]].plausible
    if usual is None and None in (low, high):
        raise InputError(f"{name} has no plausible range of its own. Give its low and high ends.")
    first, last = usual or (0, 0)
    low = limits.number("The low end", first if low is None else low, -np.inf)
    high = limits.number("The high end", last if high is None else high, -np.inf)
    if low >= high:
        raise InputError(f"The range of {name} must rise, but it goes from {low:g} to {high:g}.")
    for end in (low, high):
        model.replace({name: end})
    return low, high


def _crossings(continuation: Continuation, uninfected: dict[float, DiseaseFree]) -> list[float]:
    def excess(along: float) -> float:
        return min(disease_free(continuation.at(along)).threshold, 2.0) - 1

    above = np.array([uninfected[along].threshold > 1 for along in GRID])
    changes = np.flatnonzero(above[1:] != above[:-1])
    return [brentq(excess, GRID[i], GRID[i + 1], xtol=1e-14) for i in changes]


def _endemic_curves(continuation: Continuation, crossings: list[float]) -> list[list[Point]]:
    curves: list[list[Point]] = []
    beside = [along + side for along in crossings for side in (-1e-3, 1e-3) if 0 < along + side < 1]
    for along in (*SEEDS, *beside):
        for z in continuation.at(along).endemic():
            seed = np.append(z, along)
            if not any(continuation.passes_through(curve, seed) for curve in curves):
                curves.append(continuation.branch(seed))
    return curves


def _notes(model: Model, equations: SteadyStates) -> list[str]:
    number = float(r0(equations.model, time=float(equations.time)))
    return explain(model, equations, number, disease_free(equations), equations.endemic())


def _stability(stable: np.ndarray) -> str:
    inside = stable[1:-1] if len(stable) > 2 else stable
    return "stable" if inside.all() else "partly unstable" if inside.any() else "unstable"
