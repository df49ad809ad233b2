"""No GPU is needed: each hot path must lower for CUDA, and never call back to the host."""

from types import SimpleNamespace

import equinox as eqx
import jax
import numpy as np
import pytest

from hivjax import load_model, open_run, simulate
from hivjax.allocation import Problem
from hivjax.allocation.formulate import local_searches
from hivjax.inference.log_posterior import LogPosterior, map_rows, potential
from hivjax.inference.transport import TransportMap
from hivjax.optim import auglag, multistart
from hivjax.scenarios import kernel
from hivjax.scenarios.batch import BatchSolver
from hivjax.scenarios.run import _alone
from hivjax.study.inputs import Study

MODEL = load_model("two-sex-art")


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
    solver = BatchSolver(_alone(MODEL), ["beta_mw"], 10)
    rows = np.zeros((1, 2, 8 * solver.mesh.size))
    assert runs_on_cuda_alone(
        lambda *arrays: kernel.over_chunks(job, solver.setup, solver.mesh, solver.draws, *arrays),
        *(rows, rows[0].astype(np.int32), np.int32(2), np.int32(1)),
    )


def test_a_batch_of_gradients_of_ugandas_log_density_as_a_gpu_lays_it_out(monkeypatch):
    study = Study.read("uganda")
    density = LogPosterior.of(study.model, study.rows, study.priors)
    arrays, static = eqx.partition((density, TransportMap.identity(density.size)), eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def gradients(leaves, rows):
        return map_rows(potential, eqx.combine(structure.unflatten(leaves), static), rows, 2)[1]

    monkeypatch.setattr(jax, "local_devices", lambda: [SimpleNamespace(platform="gpu")])
    assert runs_on_cuda_alone(gradients, leaves, np.zeros((2, density.size)))


def test_the_optimisers_search_as_a_gpu_lays_it_out(monkeypatch):
    problem = Problem(MODEL, years=3)._stated
    parameters, evaluator = problem._parameters(problem.variables, [], False), problem.evaluator
    x, rows = parameters.variables.origin, parameters.used
    starts = multistart.stacked([auglag.Start(x, rows, 1.0, rows, x)], 2)
    leaves, structure = jax.tree.flatten((parameters, starts))
    held = evaluator.members, evaluator.space, evaluator.solver
    monkeypatch.setattr(jax, "local_devices", lambda: [SimpleNamespace(platform="gpu")])
    assert runs_on_cuda_alone(
        lambda leaves: local_searches(*held, *structure.unflatten(leaves)).best.x, leaves
    )


@pytest.fixture(scope="module")
def cascade():
    return jax.tree.map(np.asarray, _alone(load_model("cascade", preset="coarse")))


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
