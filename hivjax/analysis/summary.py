"""`analyze`, and its result."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from hivjax.analysis.coordinates import Proportions
from hivjax.analysis.equilibria import Equilibrium, disease_free, equilibrium, explain
from hivjax.analysis.reproduction import elasticities, frozen_time, is_repeated, one_model, r0
from hivjax.analysis.steady import SteadyStates
from hivjax.core import Model
from hivjax.json_types import Json
from hivjax.text import wrapped

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """A model's reproduction number and equilibria, with its rates as they stand at `time`.

    Attributes:
        threshold: The disease-free equilibrium is stable when this is below 1. It is `r0`, unless
            the population grows or shrinks, or settles elsewhere than where R0 is measured.
        elasticities: The percentage by which R0 changes when a parameter rises by 1%.
        equilibria: The disease-free one, then the others by rising prevalence.
        in_proportions: Whether the equilibria hold proportions still, rather than people.
        notes: What a reader must know to use these numbers.
    """

    r0: float
    threshold: float
    elasticities: dict[str, float]
    equilibria: tuple[Equilibrium, ...]
    in_proportions: bool
    time: float
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        lines = [f"R0 = {self.r0:.7g}"]
        if not math.isclose(self.r0, self.threshold, rel_tol=1e-6):
            lines.append(f"Threshold for prevalence to persist = {self.threshold:.7g}")
        lines.append("Equilibria, in proportions:" if self.in_proportions else "Equilibria:")
        for point in self.equilibria:
            words = [
                f"prevalence {point.prevalence:<10.7f}",
                "stable" if point.stable else "unstable",
            ]
            if self.in_proportions:
                words.append(f"growth rate {point.growth_rate:.5f}")
            if point.drift:
                words.append(f"drift {point.drift:.5f}")
            lines.append("  " + "  ".join(f"{word:<8}" for word in words).rstrip())
        return "\n".join([*lines, *wrapped(self.notes)])

    def to_dict(self) -> Json:
        """Plain values, fit for JSON. An unbounded threshold is None."""
        return vars(self) | {
            "threshold": self.threshold if math.isfinite(self.threshold) else None,
            "equilibria": [point.to_dict() for point in self.equilibria],
        }

    def to_pandas(self) -> pd.DataFrame:
        """A row for each equilibrium."""
        import pandas as pd

        return pd.DataFrame(
            {
                "prevalence": point.prevalence,
                "stable": point.stable,
                "growth_rate": point.growth_rate,
            }
            | {f"prevalence.{group}": share for group, share in point.group_prevalence.items()}
            for point in self.equilibria
        )

    def plot(self) -> Figure:
        """The largest elasticities of R0."""
        from hivjax.analysis import plots

        return plots.elasticities(self.r0, self.elasticities)


def analyze(model: Model, *, time: float | None = None) -> Analysis:
    """R0 with its elasticities, and every equilibrium with its stability.

    Rates that change over time are frozen at `time`, by default the model's start.

    Args:
        model: Any model.
        time: The date at which rates are frozen. By default the model's start.

    Examples:
        >>> import hivjax
        >>> round(analyze(hivjax.load_model("two-sex-art")).threshold, 7)
        1.3381284
    """
    t = frozen_time(one_model(model), time)
    number = float(r0(model, time=float(t)))
    equations = SteadyStates.of(model, t)
    uninfected = disease_free(equations)
    roots = equations.endemic()
    endemic = sorted((equilibrium(equations, z) for z in roots), key=lambda e: e.prevalence)
    notes = explain(model, equations, number, uninfected, roots)
    if uninfected.settles and uninfected.equilibrium.stable and any(e.stable for e in endemic):
        notes.append(
            "A stable endemic state stands beside the stable disease-free one, so the outcome "
            "depends on where the epidemic starts."
        )
    if not equations.too_large and not any(e.stable for e in (uninfected.equilibrium, *endemic)):
        notes.append("No stable equilibrium was found: the epidemic burns out, cycles or grows.")
    if number == 0:
        notes.append("R0 is 0, so it has no elasticities.")
    elif is_repeated(model, t):
        notes.append(
            "Two strains or groups have the same R0, and the larger always counts. For a parameter "
            "of only one of them, the elasticity lies between those of a rise and of a fall."
        )
    return Analysis(
        r0=number,
        threshold=uninfected.threshold,
        elasticities=elasticities(model, t),
        equilibria=(uninfected.equilibrium, *endemic),
        in_proportions=isinstance(equations.coordinates, Proportions),
        time=float(t),
        notes=tuple(notes),
    )
