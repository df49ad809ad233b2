"""No GPU is needed: each hot path must lower for CUDA, and never call back to the host."""

from types import SimpleNamespace

import equinox as eqx
import jax
import numpy as np
import pytest

from hivjax import Ensemble, load_model, open_run, simulate
from hivjax.allocation import Problem
from hivjax.core.backend.compile import checks_as_nan
from hivjax.core.backend.devices import rows_a_call
from hivjax.inference import nuts
from hivjax.inference.log_posterior import LogPosterior
from hivjax.scenarios import kernel
from hivjax.scenarios.batch import BatchSolver
from hivjax.study.inputs import Study

pytestmark = pytest.mark.slow

MODEL = load_model("two-sex-art")


def alone(model):
    return Ensemble.of(model, {"beta_wm": [model.beta_wm]})


def runs_on_cuda_alone(function, *arguments):
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
    return "callback" not in exported.mlir_module()


def test_a_host_callback_would_be_noticed():
    with pytest.raises((ValueError, NotImplementedError), match=r"callback|lowering platform"):
        assert runs_on_cuda_alone(lambda x: jax.pure_callback(np.sin, x, x), 1.0), "callback"


def test_simulate():
    assert runs_on_cuda_alone(lambda tau: simulate(MODEL.replace(tau=tau), 9)["plhiv"], np.ones(4))


@pytest.mark.parametrize("job", [kernel.fixed, kernel.adaptive])
def test_the_sweep_kernel(job):
    solver = BatchSolver(alone(MODEL), ["beta_mw"], 10)
    rows = np.zeros((1, 2, 8 * solver.mesh.size))
    assert runs_on_cuda_alone(
        lambda *arrays: kernel.over_chunks(job, solver.setup, solver.mesh, solver.draws, *arrays),
        *(rows, rows[0].astype(np.int32), np.int32(2), np.int32(1)),
    )


def as_on_a_gpu(monkeypatch, module):
    """From now on, what `module` would compile is laid out for a GPU and lowered for CUDA."""

    def lower(function, held, *examples):
        arrays, static = eqx.partition((held, examples), eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)

        def of_leaves(leaves):
            held, examples = eqx.combine(structure.unflatten(leaves), static)
            with checks_as_nan():
                return jax.tree.leaves(function(*held, *examples))

        with monkeypatch.context() as patch:
            patch.setattr(jax, "local_devices", lambda: [SimpleNamespace(platform="gpu")])
            verdicts.append(runs_on_cuda_alone(of_leaves, leaves))

    verdicts = []
    monkeypatch.setattr(f"hivjax.{module}.compiled", lower)
    return verdicts


def test_a_countrys_log_density_its_gradient_and_nuts_on_it(monkeypatch):
    study = Study.of_country("Uganda")
    density = LogPosterior.of(study.model, study.rows, study.priors)
    of_points = as_on_a_gpu(monkeypatch, "inference.log_posterior")
    of_chains = as_on_a_gpu(monkeypatch, "inference.nuts")
    density.points()
    density.energy()
    nuts.compiled_block(density, density.no_transport, 4)
    assert of_points + of_chains == [True] * 3


def test_the_search_for_rates(monkeypatch):
    verdicts = as_on_a_gpu(monkeypatch, "allocation.formulate")
    Problem(MODEL, years=3).precompile()
    assert verdicts == [True]


def test_a_gpu_pads_a_few_rows_to_few(monkeypatch):
    monkeypatch.setattr(jax, "local_devices", lambda: [SimpleNamespace(platform="gpu")])
    assert [rows_a_call(count, 8) for count in (32, 168, 10**6)] == [32, 256, 16_384]


@pytest.fixture(scope="module")
def cascade():
    return jax.tree.map(np.asarray, alone(load_model("cascade", preset="coarse")))


def test_a_parameter_sweep_of_cascade(cascade):
    solver = BatchSolver(cascade, ["beta_mw"], 10)
    rows = np.zeros((1, 2, 8 * solver.mesh.size))
    assert runs_on_cuda_alone(
        lambda *arrays: kernel.over_chunks(
            kernel.fixed, solver.setup, solver.mesh, cascade, *arrays
        ),
        *(rows, rows[0].astype(np.int32), np.int32(2), np.int32(1)),
    )


def test_the_outcomes_of_a_plan_and_their_gradient_as_a_gpu_lays_them_out(malawi, monkeypatch):
    """Plans, what-ifs and sweeps of spending are all calls of this function."""
    planner = open_run(malawi).planner(years=4, draws=8, held_out_draws=16)
    today = np.column_stack([*planner.status_quo.spending.values()])
    planner.outcomes(today)
    monkeypatch.setattr(jax, "local_devices", lambda: [SimpleNamespace(platform="gpu")])
    deaths = jax.value_and_grad(lambda spending: planner.outcomes(spending)["deaths"].sum())
    assert runs_on_cuda_alone(deaths, today)


@pytest.mark.parametrize("command", [["run", "uganda"], ["calibrate", "uganda"]])
def test_a_fit_names_an_absent_gpu(cli, tmp_path, command):
    if jax.default_backend() == "gpu":
        pytest.skip("There is a GPU.")
    finished = cli(*command, "--device=gpu", "--out", tmp_path / "run")
    assert finished.code == 2 and "no GPU" in finished.err


def test_an_absent_gpu_is_named(cli, tmp_path):
    if jax.default_backend() == "gpu":
        pytest.skip("There is a GPU.")
    flags = "--grid=tau=0,1", "--years=1", "--device=gpu", "--out", tmp_path / "out.csv"
    finished = cli("sweep", "two-sex-art", *flags)
    assert finished.code == 2 and "no GPU" in finished.err and "hivjax[cuda]" in finished.err


@pytest.mark.skipif(jax.__version_info__ >= (0, 12, 1), reason="XLA's cumsum is mended.")
def test_cumsum_has_no_window_for_xla_to_miscompile():
    exported = jax.export.export(jax.jit(jax.numpy.cumsum), platforms=["cuda"])(np.ones(9))
    assert "reduce_window" not in exported.mlir_module()
