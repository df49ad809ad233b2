"""The fit that `make run` makes, on fewer ages and parameters: Gauss-Newton, the flow and NUTS."""

import itertools

import numpy as np
import pytest

from hivjax import Observation, calibrate, simulate
from hivjax.models import Cascade

pytestmark = pytest.mark.slow

TRUTH = {"beta_mw": 0.0009, "beta_wm": 0.00045, "early_risk": 3.3, "services_in_2013": 0.3}
YEARS = [1995, 2005, 2012, 2020]
PEOPLE = 20_000


def test_nuts_converges_and_recovers_known_parameters():
    model = Cascade(ages=("0-14", "15-24", "25-49", "50+"), further_key_populations=("msm",))
    true = simulate(model.replace(TRUTH), times=YEARS)
    rng = np.random.default_rng(0)
    rows = []
    for indicator, years in (("prevalence", YEARS), ("art_coverage", YEARS[2:])):
        for year, sex in itertools.product(years, ("female", "male")):
            share = float(true[f"{indicator}.{sex}.15-49"][YEARS.index(year)])
            seen = rng.binomial(PEOPLE, share) / PEOPLE
            labels = {"sex": sex, "age_group": "15-49", "n": PEOPLE, "design_effect": 1}
            rows.append(Observation(year, indicator, seen, **labels))
    held = {name: None for name in model.priors() if name not in TRUTH}
    posterior = calibrate(model, rows, priors=held, chains=2, warmup=100)
    assert posterior.diagnostics.converged
    table = posterior.to_pandas()
    for name, value in TRUTH.items():
        draws = posterior.draws[name]
        assert abs(draws.mean() - value) < 3 * draws.std(), name
        assert table.narrowing[name] > 0.5, name
