"""A constant hazard has a posterior that can be integrated on a grid, to hold NUTS against."""

import warnings

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from hivjax import (
    Flow,
    HivjaxWarning,
    InputError,
    Model,
    Observation,
    Posterior,
    calibrate,
    parameter,
)

YEARS, POSITIVE, TESTED = np.array([1, 2, 4]), np.array([12, 15, 36]), 100
ROWS = [
    Observation(float(year), "prevalence", k / TESTED, n=TESTED, design_effect=1)
    for year, k in zip(YEARS, POSITIVE, strict=True)
] + [Observation(3.0, "prevalence", 0.9, se=0.01, use="check")]


class Hazard(Model):
    compartments = ("susceptible", "infected")
    infected = ("infected",)
    risk: float = parameter(0.01, "Risk per act")
    acts: float = parameter(10.0, "Acts a year")
    idle: float = parameter(1.0, "Has no effect")

    def initial_state(self):
        return {"susceptible": 1.0, "infected": 0.0}

    def flows(self, t, y):
        rate = self.risk * self.acts * y["susceptible"]
        return [Flow("susceptible", "infected", rate, counts="infections")]

    def priors(self):
        centres = {"risk": 0.02, "acts": 10.0, "idle": 1.0}
        return {name: dist.LogNormal(np.log(centre), 0.5) for name, centre in centres.items()}


LOG_HAZARD = np.linspace(-5, 1, 6001)
POINTWISE = stats.binom.pmf(POSITIVE, TESTED, 1 - np.exp(-np.outer(np.exp(LOG_HAZARD), YEARS)))
EXACT = stats.norm.pdf(LOG_HAZARD, np.log(0.2), 0.5 * np.sqrt(2)) * POINTWISE.prod(axis=1)
MEAN = np.average(LOG_HAZARD, weights=EXACT)
SD = np.sqrt(np.average((LOG_HAZARD - MEAN) ** 2, weights=EXACT))


def log_hazard(posterior):
    return np.log(posterior.draws["risk"] * posterior.draws["acts"])


@pytest.fixture(scope="module")
def posterior():
    return calibrate(Hazard(), ROWS)


def test_nuts_matches_the_exact_posterior(posterior):
    assert posterior.diagnostics.converged
    assert log_hazard(posterior).mean() == pytest.approx(MEAN, abs=0.1 * SD)
    assert log_hazard(posterior).std() == pytest.approx(SD, rel=0.1)


def test_psis_loo_matches_exact_leave_one_out(posterior):
    exact = sum(
        np.log(EXACT.sum() / (EXACT / np.maximum(row, 1e-300)).sum()) for row in POINTWISE.T
    )
    assert posterior.loo["elpd"] == pytest.approx(exact, abs=0.2)


def test_check_rows_are_shown_and_z_uses_the_rows_own_error(posterior):
    fit = posterior.fit
    assert fit["kind"].tolist() == ["survey"] * 3 + ["check"]
    assert fit["z"][0] == pytest.approx((fit["median"][0] - 0.12) / np.sqrt(0.12 * 0.88 / 100))
    assert fit["median"][3] == pytest.approx(1 - np.exp(-3 * np.exp(MEAN)), rel=0.02)


def test_it_says_what_the_data_cannot_tell_apart(posterior):
    text = " ".join(posterior.identifiability())
    assert (
        "cannot tell risk from acts" in text and "almost nothing about the spread of idle" in text
    )


def test_prior_pull_is_the_shift_under_a_firmer_prior(posterior):
    def mean_log_risk(power):
        prior = stats.norm.pdf(LOG_HAZARD, np.log(0.2), 0.5 * np.sqrt(2)) ** (power - 1)
        return np.average(LOG_HAZARD, weights=EXACT * prior) / 2

    shift = (mean_log_risk(1.01) - mean_log_risk(0.99)) / 0.02
    pull = posterior.to_pandas().loc["risk", "prior_pull"]
    assert pull == pytest.approx(shift / np.log(posterior.draws["risk"]).std(), abs=0.15)


def test_the_same_seed_gives_the_same_draws(posterior):
    again, other = calibrate(Hazard(), ROWS), calibrate(Hazard(), ROWS, seed=1)
    np.testing.assert_array_equal(again.draws["risk"], posterior.draws["risk"])
    assert other.draws["risk"][0, 0] != posterior.draws["risk"][0, 0]


def test_a_short_run_says_that_it_has_not_converged():
    with pytest.warns(HivjaxWarning, match="has not converged.*ESS"):
        short = calibrate(Hazard(), ROWS, draws=20)
    assert short.draws["risk"].shape == (4, 20) and not short.diagnostics.converged


def test_the_quick_mode_is_close_and_labelled_approximate():
    quick = calibrate(Hazard(), ROWS, method="laplace")
    assert log_hazard(quick).mean() == pytest.approx(MEAN, abs=0.2 * SD)
    assert log_hazard(quick).std() == pytest.approx(SD, rel=0.1)
    assert "approximate" in repr(quick) and not quick.diagnostics.converged


def test_the_prior_predictive_ignores_the_data():
    prior = calibrate(Hazard(), ROWS, method="prior")
    assert prior.fit["median"][0] == pytest.approx(1 - np.exp(-0.2), rel=0.1)
    assert "No data have been fitted" in repr(prior)


def test_steps_shorten_until_they_match_an_adaptive_solve():
    fast = [Observation(1.0, "prevalence", 0.99, se=0.001)]
    priors = {"risk": dist.LogNormal(np.log(0.5), 0.5), "acts": None, "idle": None}
    quick = calibrate(Hazard(), fast, priors=priors, method="laplace")
    assert 10 * np.median(quick.draws["risk"]) == pytest.approx(np.log(100), rel=0.01)
    assert quick.diagnostics.solver_error < 1e-4


def test_the_file_opens_in_arviz_and_gives_models_again(posterior, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz

    posterior.save(tmp_path / "p.nc")
    np.testing.assert_array_equal(
        arviz.from_netcdf(tmp_path / "p.nc").posterior["risk"], posterior.draws["risk"]
    )
    opened = Posterior.open(tmp_path / "p.nc", Hazard())
    assert opened.fit.equals(posterior.fit) and opened.diagnostics == posterior.diagnostics
    assert opened.ensemble(10)[3].risk in posterior.draws["risk"]
    assert opened.plot().axes and opened.plot_priors().axes
    with pytest.raises(InputError, match="already exists"):
        posterior.save(tmp_path / "p.nc")


def test_priors_wholly_outside_a_parameters_range_are_an_error():
    priors = {"risk": dist.LogNormal(0.0, 0.1), "idle": dist.Normal(-5.0, 0.1)}
    with pytest.raises(InputError, match="idle lies mostly outside"):
        calibrate(Hazard(), ROWS, priors=priors)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (ROWS, {"method": "nut"}, "Did you mean 'nuts'"),
        (ROWS, {"priors": {"rsk": None}}, "Did you mean 'risk'"),
        (ROWS, {"priors": {"risk": 0.1}}, "numpyro distribution"),
        (ROWS, {"priors": dict.fromkeys(["risk", "acts", "idle"])}, "nothing to fit"),
        (ROWS, {"draws": 10**7}, "Too many draws"),
        (ROWS, {"chains": 1}, "chains must be"),
        (ROWS[3:], {}, "no observation to fit"),
        ("surveys.csv", {}, "read_data"),
        ([Observation(-1, "prevalence", 0.1, n=9)], {}, "before the model starts"),
        ([Observation(1, "prevalance", 0.1, se=0.1)], {}, "Did you mean 'prevalence'"),
        ([Observation(1, "prevalence", 0.1, "male", n=9)], {}, "group that this model"),
    ],
)
def test_bad_input_is_refused_with_its_cause(rows, options, message):
    with pytest.raises(InputError, match=message):
        calibrate(Hazard(), rows, **options)


def test_steps_that_fail_in_a_tail_do_not_cut_it_off():
    class Leaving(Hazard):
        def flows(self, t, y):
            return [*super().flows(t, y), Flow("recovered", None, self.idle * y["recovered"])]

        def initial_state(self):
            return super().initial_state() | {"recovered": 1.0}

        compartments = ("susceptible", "infected", "recovered")
        removed = ("recovered",)

    # Yearly steps send `recovered` below zero once `idle` passes about 3, which no data notice.
    wide = {"idle": dist.LogNormal(np.log(2), 0.4)}
    posterior = calibrate(Leaving(), ROWS, priors=wide, method="laplace")
    assert posterior.diagnostics.dropped == 0
    assert np.mean(posterior.draws["idle"] > 4) == pytest.approx(0.042, abs=0.02)
