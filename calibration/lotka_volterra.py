"""Lotka-Volterra on the Hudson's Bay Company's pelts, whose posterior has lesser modes.

The model, priors and reference means are posteriordb's `hudson_lynx_hare-lotka_volterra`, after
Carpenter (2018). On every seed, a fit must give those means or a warning.
"""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpyro.distributions as dist
import pandas as pd
from jax import Array

from experiments.output import Output
from hivjax import Flow, HivjaxWarning, Model, Observation, calibrate, parameter

SEEDS = 20
REFERENCE = {"alpha": 0.547, "beta": 0.0278, "gamma": 0.800, "delta": 0.0241}
# Each reference has a posterior spread of 11% to 15%, so an ESS of 400 leaves an error of 0.75%.
TOLERANCE = 0.03
# Thousands of pelts in each year from 1900 to 1920.
PELTS = {
    "hare": "30 47.2 70.2 77.4 36.3 20.6 18.1 21.4 22 25.4 27.1 40.3 57 76.6 52.3 19.5 11.2 7.6 "
    "14.6 16.2 24.7",
    "lynx": "4 6.1 9.8 35.2 59.4 41.7 19 13 8.3 9.1 7.4 8 12.3 19.5 45.7 51.1 29.7 15.8 9.7 10.1 "
    "8.6",
}
ROWS = [
    Observation(year, animal, float(pelts))
    for animal, series in PELTS.items()
    for year, pelts in enumerate(series.split())
]


class LotkaVolterra(Model):
    compartments = ("hare", "lynx")
    infected = ("lynx",)

    alpha: Array = parameter(1.0, "Growth of hares without lynx", unit="per year")
    beta: Array = parameter(0.05, "Loss of hares to each thousand lynx", unit="per year")
    gamma: Array = parameter(1.0, "Decline of lynx without hares", unit="per year")
    delta: Array = parameter(0.05, "Gain of lynx from each thousand hares", unit="per year")
    first: Array = parameter((10.0, 10.0), "Thousands in 1900", axes="animal")

    def axes(self) -> Mapping[str, tuple[str, ...]]:
        return {"animal": self.compartments}

    def initial_state(self) -> Mapping[str, Any]:
        return {"hare": self.first[0], "lynx": self.first[1]}

    def flows(self, t: Array, y: Mapping[str, Array]) -> list[Flow]:
        meetings = y["hare"] * y["lynx"]
        return [
            Flow(None, "hare", self.alpha * y["hare"]),
            Flow("hare", None, self.beta * meetings),
            Flow(None, "lynx", self.delta * meetings, counts="infections"),
            Flow("lynx", None, self.gamma * y["lynx"]),
        ]

    def priors(self) -> Mapping[str, Any]:
        return {
            **dict.fromkeys(("alpha", "gamma"), dist.TruncatedNormal(1.0, 0.5, low=0.0)),
            **dict.fromkeys(("beta", "delta"), dist.TruncatedNormal(0.05, 0.05, low=0.0)),
            "first": dist.LogNormal(math.log(10), 1.0),
            **dict.fromkeys(("error_sd.hare", "error_sd.lynx"), dist.LogNormal(-1.0, 1.0)),
        }


def one_fit(seed: int) -> dict[str, Any]:
    posterior = calibrate(LotkaVolterra(), ROWS, seed=seed)
    means = {name: draws.mean() for name, draws in posterior.draws.items() if name != "first"}
    gap = max(abs(means[name] / mean - 1) for name, mean in REFERENCE.items())
    return {"seed": seed, **means, "gap": gap, "warning": posterior.diagnostics.warning or ""}


def main() -> None:
    warnings.simplefilter("ignore", HivjaxWarning)  # The table shows them.
    fits = pd.DataFrame(map(one_fit, range(SEEDS)))
    Output("calibration").table("lotka-volterra", fits.round(4))
    right = fits["gap"] <= TOLERANCE
    warned = fits["warning"] != ""
    print(f"Of {SEEDS} fits, {right.sum()} give the reference means, and {warned.sum()} warn.")
    if wrong := fits["seed"][~right & ~warned].tolist():
        raise SystemExit(f"These seeds gave other means with no warning: {wrong}")


if __name__ == "__main__":
    main()
