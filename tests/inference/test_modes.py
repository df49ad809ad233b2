"""Posteriors with several modes."""

import numpy as np
import numpyro.distributions as dist
import pytest

from calibration import lotka_volterra
from hivjax import Flow, HivjaxWarning, Model, Observation, Posterior, calibrate, parameter
from hivjax.inference.laplace import find_modes

pytestmark = pytest.mark.slow


def mixture(weights, centres, widths):
    """The energy and gradient of a mixture of round normal distributions."""
    centres, widths = np.array(centres, dtype=float), np.array(widths)

    def function(x):
        offsets = (x[..., None, :] - centres) / widths[:, None]
        logs = np.log(weights) - centres.shape[1] * np.log(widths) - (offsets**2).sum(-1) / 2
        total = np.logaddexp.reduce(logs, axis=-1)
        shares = np.exp(logs - total[..., None]) / widths
        return -total, (shares[..., None] * offsets).sum(axis=-2)

    return function


@pytest.mark.parametrize("seed", range(3))
def test_modes_are_ranked_by_their_mass_and_not_their_height(seed):
    function = mixture([0.2, 0.7, 0.1], [[0, 0], [2, 2], [-2.5, 0]], [0.05, 0.3, 0.1])
    modes = find_modes(function, np.random.default_rng(seed).normal(size=(1000, 2)))
    np.testing.assert_allclose([mode.share for mode in modes], [0.7, 0.2, 0.1], atol=1e-3)
    np.testing.assert_allclose(modes[0].laplace.centre, [2, 2], atol=1e-3)
    assert modes[0].confirmed


def test_a_best_mode_that_only_one_search_reached_is_not_confirmed():
    def rugged(x):  # Thousands of pits, of which each search finds another.
        return (x**2 / 2 + 200 * np.abs(x) - 9e3 * np.cos(40 * x)).sum(-1), (
            x + 200 * np.sign(x) + 36e4 * np.sin(40 * x)
        )

    assert not find_modes(rugged, np.random.default_rng(0).normal(size=(1000, 8)))[0].confirmed


class EitherSign(Model):
    compartments, infected = ("susceptible", "infected"), ("infected",)
    root: float = parameter(0.3, "The data cannot tell its sign", low=-np.inf)

    def initial_state(self):
        return {"susceptible": 1.0, "infected": 0.0}

    def flows(self, t, y):
        rate = (0.02 + self.root**2) * y["susceptible"]
        return [Flow("susceptible", "infected", rate, counts="infections")]

    def priors(self):
        return {"root": dist.Normal(0.1, 0.3)}


def survey(value, n):
    return [Observation(1.0, "prevalence", value, n=n, design_effect=1)]


@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_two_modes_of_like_mass_are_never_called_converged(method, tmp_path):
    # At ±0.3 the prior's odds are exp(2 × 0.3 × 0.1 / 0.3²), or 66 to 34.
    with pytest.warns(HivjaxWarning, match="about 34% of it .* root is -0.3 there, against 0.3"):
        found = calibrate(EitherSign(), survey(1 - np.exp(-0.11), 1e5), method=method)
    found.save(tmp_path / "p.nc")
    opened = Posterior.open(tmp_path / "p.nc")
    assert not opened.diagnostics.converged and "more than one mode" in opened.warnings[0]


def test_two_modes_that_the_chains_move_between_need_no_warning():
    found = calibrate(EitherSign(), survey(0.08, 25))
    assert found.diagnostics.converged
    assert 0.3 < np.mean(found.draws["root"] < 0) < 0.5


def test_lotka_volterra_is_fitted_at_its_main_mode():
    found = calibrate(lotka_volterra.LotkaVolterra(), lotka_volterra.ROWS, method="laplace", seed=1)
    for name, mean in lotka_volterra.REFERENCE.items():
        assert found.draws[name].mean() == pytest.approx(mean, rel=0.05)
    assert found.diagnostics.other_mode is None
