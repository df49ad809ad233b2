"""A country's fit, a plan and both sweeps on a GPU, timed and checked against the CPU."""

import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import hivjax
from experiments.benchmarks import common
from hivjax.core.backend.devices import local_devices
from hivjax.funding import Planner

SCENARIOS = 4096
SPENDING_SCENARIOS = 64


class Work(NamedTuple):
    """`run` gives some numbers on the device of that kind. Devices' may differ by `allowed`."""

    run: Callable[[str], np.ndarray]
    allowed: float


def works(country: str, method: str) -> dict[str, Work]:
    """The plans of both devices are made from the first fit, which is the CPU's."""
    study = hivjax.Study.of_country(country)
    fits: list[hivjax.Posterior] = []
    planners: dict[str, Planner] = {}

    def fit(_: str) -> np.ndarray:
        fits.append(hivjax.calibrate(study.model, study.rows, priors=study.priors, method=method))
        # Rounding sends chains different ways, so medians are measured in 95% intervals.
        first = fits[0].fit
        return np.asarray(fits[-1].fit["median"] / (first["upper"] - first["lower"] + 1e-12))

    def planner(device: str) -> Planner:
        if device not in planners:
            settings = study.settings.funding.model_dump(exclude_none=True)
            planners[device] = Planner(fits[0].ensemble(), **settings)
        return planners[device]

    def plan(device: str) -> np.ndarray:
        found = planner(device).replace(budget=0.7).solve()
        gain = found.compared_with(found.protected_pro_rata)["averted"]["objective"]["mean"]
        return np.log(gain if found.evidence.converged else np.nan)

    def of_parameters(device: str) -> np.ndarray:
        table = {"tau.women": np.linspace(0.5, 2, SCENARIOS)}
        swept = hivjax.sweep(study.model, table, 50, outputs=["plhiv"], device=device)
        return np.log(swept["plhiv"])

    def of_spending(device: str) -> np.ndarray:
        table = {"relative_spending.testing": np.linspace(0, 2, SPENDING_SCENARIOS)}
        return np.log(planner(device).sweep(table, device=device)["cumulative_hiv_deaths"])

    return {
        "The fit": Work(fit, 0.15),
        "One plan": Work(plan, 0.01),
        "A sweep of parameters": Work(of_parameters, 2e-5),
        "A sweep of spending": Work(of_spending, 1e-6),
    }


def measured(work: Work, device: str) -> tuple[np.ndarray, float, float]:
    """Its numbers, and the seconds of a first call, which compiles, and of a second."""
    found = []
    with jax.default_device(local_devices(device)[0]):
        first, second = (common.seconds(lambda: found.append(work.run(device))) for _ in range(2))
    return found[-1], first, second


def main() -> None:
    parser = common.arguments(__doc__)
    parser.set_defaults(device="gpu")
    parser.add_argument("--country", default="Uganda")
    parser.add_argument("--quick", action="store_true", help="Laplace's method, and not NUTS")
    given = parser.parse_args()
    common.begin(given.device)
    warnings.simplefilter("ignore", hivjax.HivjaxWarning)
    rows = []
    for name, work in works(given.country, "laplace" if given.quick else "nuts").items():
        expected, *on_the_cpu = measured(work, "cpu")
        found, *on_the_device = measured(work, given.device)
        gap = float(np.max(np.abs(found - expected)))
        seconds = (f"{each:.1f}" for each in (*on_the_cpu, *on_the_device))
        rows.append([name, *seconds, f"{gap:.0e}", "Yes" if gap <= work.allowed else "No"])
    places = (f"{kind}, {call}" for kind in ("cpu", given.device) for call in ("first", "second"))
    common.print_table(["Seconds", *places, "Largest gap", "Agree"], rows)
    if any(row[-1] == "No" for row in rows):
        sys.exit("The devices disagree.")


if __name__ == "__main__":
    main()
