"""A constant hazard has a posterior that can be integrated on a grid, to hold NUTS against."""

import warnings
from dataclasses import replace

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide
from numpyro.infer.util import potential_energy
from scipy import stats
from scipy.special import expit, logit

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
from hivjax.inference import numpyro_model

pytestmark = pytest.mark.slow

YEARS, POSITIVE, TESTED = np.array([1, 2, 4]), np.array([12, 15, 36]), 100
ROWS = [
    Observation(float(year), "prevalence", k / TESTED, n=TESTED, design_effect=1)
    for year, k in zip(YEARS, POSITIVE, strict=True)
] + [Observation(3.0, "prevalence", 0.9, se=0.01, use="check")]
ERROR = dist.LogNormal(-1.0, 1.0)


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


def test_the_predictions_are_stored_for_arviz(posterior):
    repeats = posterior.to_xarray()["posterior_predictive"]["observed"]
    assert repeats.dims == ("chain", "draw", "row")
    shares = 1 - np.exp(-np.outer(np.exp(LOG_HAZARD), YEARS))
    mean = np.average(shares, axis=0, weights=EXACT)
    variance = np.average((shares - mean) ** 2 + shares * (1 - shares) / TESTED, 0, EXACT)
    np.testing.assert_allclose(repeats.mean(("chain", "draw")), mean, rtol=0.05)
    np.testing.assert_allclose(repeats.var(("chain", "draw")), variance, rtol=0.2)


def test_thin_tails_have_not_converged(posterior):
    assert posterior.diagnostics.min_ess_tail >= 400
    assert "tail ESS is 40" in replace(posterior.diagnostics, min_ess_tail=40).warning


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
        calibrate(Hazard(), ROWS, priors=priors, method="prior")


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (ROWS, {"method": "nut"}, "Did you mean 'nuts'"),
        (ROWS, {"priors": {"rsk": None}}, "Did you mean 'risk'"),
        (ROWS, {"priors": {"risk": 0.1}}, "numpyro distribution"),
        (ROWS, {"priors": dict.fromkeys(["risk", "acts", "idle"])}, "nothing to fit"),
        (ROWS, {"draws": 10**7}, "Too many draws"),
        (ROWS, {"solver": "difrax"}, "Did you mean 'diffrax'"),
        (ROWS, {"priors": {"error_sd.prevalance": ERROR}}, "Did you mean 'error_sd.prevalence'"),
        (ROWS, {"priors": {"error_sd": ERROR, "error_sd.prevalence": ERROR}}, "Remove that prior"),
        ([Observation(1, "prevalence", 0.1)], {}, "a prior for error_sd.prevalence"),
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


def test_diffraxs_own_solver_and_adjoint_give_the_same_posterior(posterior):
    stock = calibrate(Hazard(), ROWS, solver="diffrax")
    assert stock.diagnostics.converged
    assert log_hazard(stock).mean() == pytest.approx(log_hazard(posterior).mean(), abs=0.15 * SD)
    assert log_hazard(stock).std() == pytest.approx(SD, rel=0.1)
    assert stock.loo["elpd"] == pytest.approx(posterior.loo["elpd"], abs=0.3)


def test_a_good_fit_has_no_warnings_however_far_off_a_check_row_is(posterior):
    assert posterior.warnings == [] and abs(posterior.fit["z"][3]) > 20


def test_a_badly_missed_row_is_a_warning_that_the_file_keeps(tmp_path):
    rows = [ROWS[0], replace(ROWS[1], value=0.75), *ROWS[2:]]
    with pytest.warns(HivjaxWarning, match="badly misses.* prevalence in 2 is 0.75 in the data"):
        missed = calibrate(Hazard(), rows)
    missed.save(tmp_path / "p.nc")
    (warning,) = Posterior.open(tmp_path / "p.nc").warnings
    assert missed.diagnostics.converged and warning in repr(missed)


def test_a_row_that_the_model_cannot_reach_is_missed_however_wide_its_error():
    rows = [*ROWS, Observation(1.0, "art_coverage", 0.02, se=0.01, kind="estimate")]
    with pytest.warns(HivjaxWarning, match="art_coverage in 1 is 0.02 in the data and 0 in"):
        missed = calibrate(Hazard(), rows, method="laplace")
    assert missed.fit["z"].iloc[-1] == pytest.approx(-2)


def test_a_survey_given_twice_is_a_warning():
    with pytest.warns(HivjaxWarning, match="twice"):
        twice = calibrate(Hazard(), [*ROWS, replace(ROWS[0], source="A copy")], method="prior")
    assert any("twice" in text for text in twice.warnings)


def test_a_fitted_error_matches_its_exact_posterior_and_reaches_every_check(tmp_path):
    years = np.arange(1.0, 13)
    noisy = logit(1 - np.exp(-0.1 * years)) + np.random.default_rng(0).normal(0, 0.5, 12)
    rows = [Observation(t, "prevalence", y) for t, y in zip(years, expit(noisy), strict=True)]
    priors = {"error_sd.prevalence": ERROR, "acts": None, "idle": None}
    calibrate(Hazard(), rows, priors=priors, draws=1000).save(tmp_path / "p.nc")
    found = Posterior.open(tmp_path / "p.nc", Hazard())

    log_risk, log_sd = np.meshgrid(np.linspace(-6, -3, 201), np.linspace(-3, 1.5, 201))
    means = np.log(np.expm1(10 * np.exp(log_risk)[..., None] * years))
    pointwise = stats.norm.pdf(noisy, means, np.exp(log_sd)[..., None]) + 1e-300
    exact = stats.norm.pdf(log_risk, np.log(0.02), 0.5) * stats.norm.pdf(log_sd, -1, 1)
    exact *= pointwise.prod(axis=-1)
    sd = np.average(np.exp(log_sd), weights=exact)
    elpd = np.log(exact.sum() / (exact[..., None] / pointwise).sum(axis=(0, 1))).sum()

    assert found.draws["error_sd.prevalence"].mean() == pytest.approx(sd, rel=0.03)
    assert found.loo["elpd"] == pytest.approx(elpd, abs=0.3)
    widths = logit(found.fit["predicted_upper"]) - logit(found.fit["predicted_lower"])
    assert widths.mean() == pytest.approx(2 * stats.t(11).isf(0.025) * sd, rel=0.1)
    assert list(found.ensemble(5).varying) == ["risk"] and found.warnings == []


@pytest.fixture(scope="module")
def function():
    return numpyro_model(Hazard(), ROWS)


def test_the_numpyro_model_has_the_log_density_that_is_sampled(function, posterior):
    draws = {name: np.log(rows[0, :20]) for name, rows in posterior.draws.items()}
    energies = jax.jit(jax.vmap(lambda x: potential_energy(function, (), {}, x)))(draws)
    centres = {"risk": 0.02, "acts": 10.0, "idle": 1.0}
    log_prior = sum(stats.norm.logpdf(draws[k], np.log(centres[k]), 0.5) for k in centres)
    sampled = posterior.to_xarray()["log_likelihood"]["observed"].values[0, :20].sum(axis=1)
    np.testing.assert_allclose(-energies, log_prior + sampled, rtol=1e-10)


def test_the_numpyro_model_offers_its_mode_as_a_start(function):
    found = np.log(function.mode["risk"] * function.mode["acts"])
    assert found == pytest.approx(LOG_HAZARD[np.argmax(EXACT)], abs=1e-3)


def test_numpyros_mcmc_runs_it_inside_a_larger_model(function):
    def larger():
        log_acts = numpyro.sample("log_acts", dist.Normal(np.log(10), 0.5))
        model = function({"acts": jax.numpy.exp(log_acts)})
        numpyro.deterministic("log_hazard", jax.numpy.log(model.risk * model.acts))

    mcmc = MCMC(NUTS(larger), num_warmup=200, num_samples=1000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    draws = mcmc.get_samples()
    assert "acts" not in draws and draws["expected"].shape == (1000, 4)
    assert draws["log_hazard"].mean() == pytest.approx(MEAN, abs=0.15 * SD)
    assert draws["log_hazard"].std() == pytest.approx(SD, rel=0.1)


def test_numpyros_svi_fits_it(function):
    guide = autoguide.AutoDelta(function)
    svi = SVI(function, guide, numpyro.optim.Adam(0.02), Trace_ELBO())
    found = guide.median(svi.run(jax.random.key(0), 1000, progress_bar=False).params)
    # The mode of each log-normal on its own scale adds a factor of 1 / hazard.
    mode = LOG_HAZARD[np.argmax(EXACT / np.exp(LOG_HAZARD))]
    assert np.log(found["risk"] * found["acts"]) == pytest.approx(mode, abs=0.005)


def test_numpyros_predictive_repeats_each_row_with_its_error(function):
    draws = {"risk": np.full(1000, 0.01), "acts": np.full(1000, 10.0), "idle": np.ones(1000)}
    found = Predictive(function, draws)(jax.random.key(0), predict=True)
    share = 1 - np.exp(-0.1 * YEARS)
    np.testing.assert_allclose(found["expected"][0, :3], share, rtol=1e-6)
    spread = np.sqrt(share * (1 - share) / TESTED)
    np.testing.assert_allclose(np.std(found["predicted"], axis=0)[:3], spread, rtol=0.1)
    with pytest.raises(InputError, match="Did you mean 'acts'"):
        function({"act": 1.0})
