"""Compiled code is used again, in a process and from disk, and never in place of different code."""

import os
import pickle
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import hivjax
from hivjax import Flow, _runtime
from hivjax.core.backend import compile
from hivjax.core.backend.compile import checks_as_nan
from hivjax.core.simulation import simulate_concrete
from hivjax.core.solve import Path as Solution
from hivjax.models import SIR

TRACES = []


def scaled(factor, settings, x):
    TRACES.append(settings)
    return Solution({"y": factor * x}, {}, (None, [x]))


scaled.__module__ = "hivjax.core.utils"  # Only hivjax's own code is kept on disk.


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    TRACES.clear()
    monkeypatch.setattr("hivjax.core.utils.scaled", scaled, raising=False)
    monkeypatch.setattr(_runtime, "program_folder", tmp_path / "programs")
    return tmp_path / "programs"


def run(factor, settings=None, new_process=True):
    if new_process:
        compile._code.cache_clear()
    found = compile.compiled(scaled, (np.array(factor), settings), np.ones(1))(np.ones(1))
    assert isinstance(found, Solution) and found.ok == (None, [1])
    return float(found.states["y"][0])


@pytest.mark.parametrize("new_process", [False, True])
def test_new_values_are_used_without_tracing_again(new_process, monkeypatch):
    monkeypatch.delattr(pickle, "loads")
    assert [run(2.0), run(3.0, None, new_process), run(4.0, "other", new_process)] == [2, 3, 4]
    assert TRACES == [None, "other"]


def test_a_damaged_file_is_replaced_and_a_folder_that_cannot_be_made_is_done_without(folder):
    run(1.0)
    (file,) = folder.iterdir()
    file.write_bytes(damaged := file.read_bytes()[:-1])
    assert run(6.0) == 6 and file.read_bytes() != damaged
    _runtime.program_folder = file / "below a file"
    assert run(7.0) == 7


def test_another_prior_or_setting_of_jax_is_traced_afresh():
    for settings in [(dist.LogNormal, 1.0), (dist.LogNormal, 1 + 1e-12), (dist.Normal, 1.0)] * 2:
        run(1.0, settings)
    with jax.default_matmul_precision("bfloat16"):
        run(1.0, settings)
    assert len(TRACES) == 4


class OwnModel(SIR):
    def flows(self, t, y):
        return [Flow("susceptible", "infected", 0.1 * y["susceptible"], counts="infections")]


def test_a_users_own_model_is_never_kept(folder):
    for model, kept in ((OwnModel(), False), (SIR(), True)):
        simulate_concrete(hivjax.Ensemble.around(model), [1.0])
        assert folder.exists() == kept


def test_an_edit_to_the_package_is_seen_and_the_users_flags_are_kept(tmp_path):
    package = shutil.copytree(Path(hivjax.__file__).parent, tmp_path / "hivjax")
    script = (
        "import numpy as np; from hivjax import _runtime; _runtime.cache_compiled_code();"
        "from hivjax.core.backend import compile; from hivjax.core.utils import ratio;"
        "print(compile.compiled(ratio, (np.array(6.0), np.array(2.0)))(),"
        "'xla_cpu_prefer_vector_width' in compile.options_for('cpu'))"
    )

    def printed(**more):
        env = {**os.environ, "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"), **more}
        return subprocess.check_output(
            [sys.executable, "-c", script], cwd=tmp_path, env=env
        ).split()

    assert printed(XLA_FLAGS="--xla_cpu_prefer_vector_width=256") == [b"3.0", b"False"]
    source = package / "core" / "utils.py"
    source.write_text(source.read_text().replace("part / xp", "part * xp"))
    assert printed() == [b"12.0", b"True"]


class Checked(SIR):
    def flows(self, t, y):
        cases = eqx.error_if(y["infected"], y["infected"] < -1, "The infected are negative")
        cases = eqx.error_if(cases, self.recovery_rate > 9, "Recovery is too fast")
        return super().flows(t, y | {"infected": cases})


def test_a_models_own_check_fails_only_the_scenarios_that_break_it():
    rates = [0.1, 3.0, 10.0]  # The second goes negative in the long steps that are tried first.
    with pytest.warns(hivjax.HivjaxWarning, match="No outputs for 1 of 3"):
        swept = hivjax.sweep(Checked(), {"recovery_rate": rates}, 10)["cumulative_infections"]
    single = [hivjax.simulate(SIR(recovery_rate=rate), 10) for rate in rates[:2]]
    expected = [run["cumulative_infections"][-1] for run in single]
    np.testing.assert_allclose(swept, [*expected, np.nan], rtol=1e-5)


def test_checks_give_nan_only_in_the_thread_that_asked():
    def checked():
        return eqx.error_if(jnp.ones(()), True, "It failed.")

    with checks_as_nan(), ThreadPoolExecutor(1) as other:
        assert jnp.isnan(checked())
        assert "It failed" in str(other.submit(checked).exception())
