"""Whether less money ever spares lives, outcomes ever jump, or a plan hides any harm."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from calibration.funding.common import OUT, planner
from hivjax.funding import Plan, Planner

COUNTRIES = ("Uganda", "Malawi", "South Africa", "Nigeria")
KEPT = (1, 0.999, 0.99, 0.97, 0.9, 0.7, 0.5, 0.1, 0.01, 0.001, 0)
MONTHS = (1, 3, 6, 12, 18, 36, None)
# Each pair is a hair apart, on either side of where the rules or the periods change.
NEAR_KEPT = ((0, 1e-5), (0.5, 0.50001), (0.99, 0.99001), (0.99999, 1))
NEAR_MONTHS = ((1e-4, 2e-4), (6, 6.0001), (11.9999, 12), (12, 12.0001), (24, 24.0001))


def main() -> None:
    rows = []
    for country in COUNTRIES:
        asked = planner(country).replace(draws=8, held_out_draws=16)
        cases = [(name, held) for name in funded(asked) for held in (False, True)]
        gaps = [harm_gap(asked, asked.replace(budget=x).solve()) for x in (1, 0.9, 0.7)]
        rows.append(
            {
                "country": country,
                "most_deaths_spared": max(most_spared(asked, *case) for case in cases),
                "largest_jump": max(largest_jump(asked, *case) for case in cases),
                "largest_gap_from_art_as_needed": max(gaps),
            }
        )
        print(rows[-1], flush=True)
    OUT.table("soundness", pd.DataFrame(rows))


def funded(asked: Planner) -> list[str]:
    return [row["programme"] for row in asked.programmes if row["spending"] and row["has_effect"]]


def deaths(
    asked: Planner, name: str, is_held: bool, kept: float, months: float | None
) -> np.ndarray:
    """Mean deaths up to the end of each year, with ART's money held or paid as needed."""
    held = [{"programme": art, "relative": 1} for art in _treatments(asked)] if is_held else []
    future = asked.what_if(*held, {"programme": name, "relative": kept, "months": months})
    return future.outcomes["deaths"].mean(axis=0).cumsum()


def most_spared(
    asked: Planner,
    name: str,
    is_held: bool,
    kept: Sequence[float] = KEPT,
    months: Sequence[float | None] = MONTHS,
) -> float:
    """The most deaths up to any year that the next deeper or longer cut spares, as a share."""
    table = np.array([[deaths(asked, name, is_held, x, m) for x in kept] for m in months])
    usual = table[:, :1]
    # Each length splits the years in its own way, so it is measured from its own lack of a cut.
    added = (table - usual) / usual
    return float(max(-np.diff(added, axis=axis).min(initial=0) for axis in (0, 1)))


def largest_jump(asked: Planner, name: str, is_held: bool) -> float:
    """The largest change in deaths up to any year between two cuts a hair apart, as a share."""

    def pairs() -> Iterator[list[np.ndarray]]:
        for near in NEAR_KEPT:
            yield [deaths(asked, name, is_held, kept, 18) for kept in near]
        for kept in (0, 0.5, 0.98):
            for near in NEAR_MONTHS:
                yield [deaths(asked, name, is_held, kept, months) for months in near]

    return max(float(np.abs(second / first - 1).max()) for first, second in pairs())


def harm_gap(asked: Planner, plan: Plan) -> float:
    """How far a plan's effect on deaths or infections is from that with ART paid as needed."""
    years = range(asked.settings["start"], asked.settings["start"] + asked.settings["years"])
    changes = [
        {"programme": name, "spending": amount, "since": year}
        for name, money in plan.spending.items()
        if name not in _treatments(asked)
        for year, amount in zip(years, money, strict=True)
    ]
    as_needed = asked.what_if(*changes)
    ratios = [plan.averted[x].mean / as_needed.averted[x].mean for x in ("deaths", "infections")]
    return max(abs(ratio - 1) for ratio in ratios)


def _treatments(asked: Planner) -> list[str]:
    programmes = asked.settings["programmes"]
    return [name for name, keys in programmes.items() if keys["service"] == "art"]
