"""Give `cascade` a Spectrum file's infections and numbers on ART, and compare what follows.

    python -m calibration.spectrum FILE.PJNZ --country Malawi

This tests survival, ageing and who gets treated, apart from transmission. Nothing is fitted. New
infections by sex and age are the file's. Testing and starting ART keep the model's own pattern by
CD4 count and age, at whatever pace follows the file's women, men and children on ART.
"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from experiments.benchmarks.common import print_table
from hivjax import simulate
from hivjax.core import Flow, Linear, Output, State, parameter
from hivjax.core.model import net_change, with_fields
from hivjax.core.utils import ratio
from hivjax.data import country, read_demography
from hivjax.data.spectrum.archive import read_members
from hivjax.data.spectrum.read import AGES, Projection, read_projection
from hivjax.models.cascade import Cascade

# The number on ART heads for the file's number this many years ahead.
LOOK_AHEAD = 0.25
MAX_EFFORT = 30
FIVE_YEARS = np.arange(0, 70, 5)
PEOPLE = {
    "women.15+": np.s_[0:1, 15:],
    "men.15+": np.s_[1:2, 15:],
    "0-14": np.s_[:, :15],
    "": np.s_[:, :],
}
ROWS = {
    "plhiv": "People with HIV",
    "hiv_deaths": "HIV deaths",
    "on_art": "On ART (given)",
    "new_infections": "Infections that the model's mothers would cause",
}


def _is_vertical(flow: Flow) -> bool:
    return flow.source is None and flow.counts == "infections"


def _from_mothers(model: "Given", t: Array, y: State) -> dict[Any, Array]:
    return {flow.target: flow.rate for flow in Cascade.flows(model, t, y) if _is_vertical(flow)}


class Given(Cascade):
    """`cascade`, with its new infections and its numbers on ART laid down."""

    infected_a_year: Array = parameter(0, "New infections", axes=("sex", "five_years"))
    on_art_soon: Array = parameter(0, "People on ART, a little later", axes=("sex", "five_years"))
    effort: Array = parameter(1, "Factor on testing and starting ART")
    outputs = (*Cascade.outputs, Output("from_mothers", "Children infected", _from_mothers))

    def axes(self) -> dict[str, tuple[str, ...]]:
        return {**super().axes(), "five_years": tuple(map(str, FIVE_YEARS))}

    def infections(self, t: Array, y: State, *_: Any) -> list[Flow]:
        """Those of each sex and age are shared out in proportion to the uninfected."""
        adults = [self.layout.aged(age, age + 4) * (age >= 15) for age in FIVE_YEARS]
        shares = np.array([self.layout.having("sex", sex) * adults for sex in ("women", "men")])
        uninfected = shares @ (y["susceptible"] + y["circumcised"])
        force = jnp.tensordot(ratio(self.infected_a_year, uninfected), shares)
        return [
            Flow(name, "acute", force * y[name], counts="infections")
            for name in ("susceptible", "circumcised")
        ]

    def diagnosis(self, t: Array) -> tuple[Array, Array]:
        tested, in_pregnancy = super().diagnosis(t)
        return self.effort * tested, self.effort * in_pregnancy

    def start_rate(self, t: Array) -> Array:
        return self.effort * super().start_rate(t)

    def return_rate(self, t: Array) -> Array:
        return self.effort * super().return_rate(t)

    def flows(self, t: Array, y: State) -> list[Flow]:
        flows = Cascade.flows(with_fields(self, {"effort": self.needed_effort(t, y)}), t, y)
        own = sum(flow.rate.sum() for flow in flows if _is_vertical(flow))
        scale = self.infected_a_year[:, :3].sum() / own
        return [replace(f, rate=scale * f.rate) if _is_vertical(f) else f for f in flows]

    def needed_effort(self, t: Array, y: State) -> Array:
        """For women, men and children. Growth in the number on ART is linear in it."""
        children = self.layout.aged(0, 14)
        women = self.layout.having("sex", "women")
        groups = np.array([(1 - children) * women, (1 - children) * (1 - women), children])

        def on_art(state: State) -> Array:
            return groups @ sum(state[name] for name in self.treated).sum(axis=0)

        idle, usual = (
            on_art(net_change(y, Cascade.flows(with_fields(self, {"effort": effort}), t, y)))
            for effort in (0.0, 1.0)
        )
        soon = jnp.append(self.on_art_soon[:, 3:].sum(axis=1), self.on_art_soon[:, :3].sum())
        # The 1 lets testing begin while nobody is yet diagnosed.
        effort = ((soon - on_art(y)) / LOOK_AHEAD - idle) / (usual - idle + 1)
        return jnp.tensordot(effort.clip(0, MAX_EFFORT), groups, 1)


def given(file: Projection, name: str) -> Given:
    demography = read_demography(country(name).folder / "demography.csv")
    model = Given().with_demography(demography)
    bands = np.arange(AGES)[:, None].clip(max=65) // 5 == FIVE_YEARS // 5
    ends = file.years + 0.5 * file.is_year_end
    plhiv, everybody = (file.counts[k][..., 15:50].sum((1, 2)) for k in ("plhiv", "population"))
    return model.replace(
        infected_a_year=Linear(ends - 0.5, file.counts["new_infections"] @ bands),
        on_art_soon=Linear(ends - LOOK_AHEAD, file.counts["on_art"] @ bands),
        seed_prevalence=np.interp(model.start, ends, plhiv / everybody),
    )


def gaps(model: Given, file: Projection, years: np.ndarray) -> dict[tuple[str, str], np.ndarray]:
    """The model's figures over the file's, less 1. NaN where the file has under 1,000 people."""
    ends = np.arange(years[0] - 1, years[-1] + 1) + 0.5 * file.is_year_end
    run = simulate(model, times=np.arange(ends[0], ends[-1] + 0.1, 0.5))
    at = 2 * (years - years[0] + 1)
    ours = {("new_infections", "0-14"): run["from_mothers"][at - 1]}
    for who in PEOPLE:
        plhiv, on_art, deaths = (
            run[f"{name}.{who}".rstrip(".")]
            for name in ("plhiv", "on_art", "cumulative_hiv_deaths")
        )
        ours |= {("plhiv", who): plhiv[at], ("on_art", who): on_art[at]}
        ours["hiv_deaths", who] = deaths[at] - deaths[at - 2]
    found = {}
    for name, who in sorted(ours, key=lambda key: list(ROWS).index(key[0])):
        theirs = file.counts[name][(years - file.years[0], *PEOPLE[who])].sum((1, 2))
        found[name, who] = ours[name, who] / np.where(theirs < 1000, np.nan, theirs) - 1
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("file", type=Path)
    parser.add_argument("--country", default="Malawi", help="whose bundled demography to use")
    parser.add_argument("--last", type=int, default=2023, help="the file's last year of data")
    chosen = parser.parse_args()
    file = read_projection(read_members(chosen.file)[0])
    years = np.append(np.arange(1990, chosen.last, 5), chosen.last)
    found = gaps(given(file, chosen.country), file, years)
    print_table(
        ["Model against file", "Who", *map(str, years)],
        (
            [ROWS[name], who or "all", *("" if np.isnan(gap) else f"{gap:+.0%}" for gap in values)]
            for (name, who), values in found.items()
        ),
    )


if __name__ == "__main__":
    main()
