"""What must hold in every model of the catalogue, at seeded random values of its parameters."""

import contextlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hivjax import InputError, load_model
from hivjax.analysis import analyze, r0
from hivjax.core import Curve
from hivjax.core.model import net_change
from hivjax.core.outputs import cumulative_rates
from hivjax.core.solve import solve
from hivjax.core.solvers import FixedSteps
from hivjax.models.catalogue import MODELS

pytestmark = pytest.mark.slow

FIRST_CASES = ("infected_share", "aids_share", "treated_share", "seed_prevalence", "infected_ratio")
# R0 is in proportion to these, taken together.
TRANSMISSION = ("beta_mw", "beta_wm", "transmission_rate", "partner_rate")


@pytest.fixture(scope="module", params=MODELS)
def variants(request):
    """A dozen valid models, each parameter within a factor of about two of its default."""
    model = load_model(request.param, "coarse" if request.param == "cascade" else None)
    rng, found = np.random.default_rng(0), []
    while len(found) < 12:
        values = {}
        for name, x in model.values().items():
            facts = model.parameters()[name]
            if not isinstance(x, Curve) and facts.unit != "year":
                x = np.where(x == 0, rng.uniform(0, 0.2), x) * rng.lognormal(0, 0.3, x.shape)
                values[name] = x.clip(facts.low, facts.high)
        with contextlib.suppress(InputError):
            found.append(model.replace(values))
    return found


def scaled(model, names, factor):
    return model.replace({name: factor * x for name, x in model.values().items() if name in names})


def with_net_entries(model, t, y, flows):
    sign = [(flow.source is None) - (flow.target is None) for flow in flows]
    entries = sum(s * jnp.sum(flow.rate) for s, flow in zip(sign, flows, strict=True))
    return cumulative_rates(model, t, y, flows) | {"net_entries": entries}


@eqx.filter_jit
def slopes_and_path(model):
    def everything(model):
        path = solve(model, model.start + np.array([0.0, 30]), FixedSteps(0.1), with_net_entries)
        return sum(leaf.sum() for leaf in jax.tree.leaves((path.states, path.totals))), path

    return jax.grad(everything, has_aux=True)(model)


@eqx.filter_jit
def derivative(model, y, elapsed):
    t = model.start + elapsed
    return net_change(y, model.at(t).flows(t, {name: y[name] for name in model.compartments}))


def test_no_compartment_goes_negative(variants):
    rng = np.random.default_rng(1)
    for model in variants:
        assert slopes_and_path(model)[1].ok
        # Nobody can leave an empty compartment, whatever the others hold.
        first = jax.tree.map(np.asarray, model.first_state())
        for emptied in model.compartments:
            y = {name: rng.uniform(1, 1e3, x.shape) for name, x in first.items()}
            y[emptied] = np.asarray(y[emptied] * (rng.random(first[emptied].shape) < 0.3))
            change = np.asarray(derivative(model, y, np.array(25.0))[emptied])
            assert (change[y[emptied] == 0] >= 0).all(), emptied


def test_people_are_conserved(variants):
    for model in variants:
        path = jax.tree.map(np.asarray, slopes_and_path(model)[1])
        first, last = sum(y.reshape(2, -1).sum(axis=1) for y in path.states.values())
        assert last == pytest.approx(first + path.totals["net_entries"][-1], rel=1e-10)


def test_no_infection_comes_from_nothing(variants):
    for model in variants:
        path = slopes_and_path(scaled(model, FIRST_CASES, 0))[1]
        assert path.ok and not np.any(np.asarray(path.totals["cumulative_infections"]))
        assert not any(np.asarray(path.states[name]).any() for name in model.infected)


def test_gradients_are_finite_without_infection_or_treatment(variants):
    for model in variants[:4]:
        controls = tuple(programme.parameter for programme in model.programmes)
        for zeros in (FIRST_CASES, controls, FIRST_CASES + controls):
            slopes = jax.tree.leaves(slopes_and_path(scaled(model, zeros, 0))[0])
            assert all(np.isfinite(slope).all() for slope in slopes)
            assert any(np.asarray(slope).any() for slope in slopes)


@pytest.mark.parametrize("variants", [m for m in MODELS if m != "cascade"], indirect=True)
def test_r0s_side_of_one_is_the_stability_of_the_disease_free_state(variants):
    for model, target in zip(variants, (0.3, 0.98, 1.02, 6), strict=False):
        model = scaled(model, TRANSMISSION, target / float(r0(model)))
        result = analyze(model)
        healthy = result.equilibria[0]
        assert result.r0 == pytest.approx(target) and healthy.prevalence == 0
        assert healthy.stable == (result.threshold < 1)
        if not result.in_proportions:
            assert result.threshold == pytest.approx(target)
        assert (growth_of_a_few_cases(model) < 0) == (target < 1)


def growth_of_a_few_cases(model):
    """The rightmost eigenvalue of the infected's equations, by finite differences."""
    now = model.at(model.start)
    healthy = {name: np.array(y, float) for name, y in now.disease_free_state().items()}
    few, columns = 1e-9 * healthy[model.compartments[0]].sum(), []
    for name in model.infected:
        for index in np.ndindex(healthy[name].shape):
            y = jax.tree.map(np.copy, healthy)
            y[name][index] = few
            change = derivative(model, y, np.array(0.0))
            columns.append(np.concatenate([np.ravel(change[n]) for n in model.infected]) / few)
    return np.linalg.eigvals(columns).real.max()
