"""A stored result follows what its model computes, and its warnings follow it."""

import json
import shutil
from pathlib import Path

import numpy as np
import pyarrow.parquet
import pytest
from numpyro.infer.util import log_density

from hivjax import (
    HivjaxWarning,
    InputError,
    Study,
    load_model,
    open_run,
    run_study,
    simulate,
    sweep,
)
from hivjax.scenarios import run as sweeping

pytestmark = pytest.mark.slow

VERSION_1 = Path(__file__).with_name("v1")
MODEL = """
from pathlib import Path
import numpyro.distributions as dist
from hivjax import Flow, Model, parameter
from partnerships import PARTNERS

RISK = float(Path(__file__).with_name("risk.txt").read_text())

class Exposure(Model):
    compartments, infected = ("S", "I"), ("I",)
    acts: float = parameter(1.0, "Exposures a year")
    def initial_state(self): return {"S": 1000, "I": 0}
    def priors(self): return {"acts": dist.LogNormal(0, 2)}
    def flows(self, t, y):
        return [Flow("S", "I", PARTNERS * RISK * self.acts * y["S"], counts="infections")]
"""


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def run_in(home, **options):
    """The run, and the stages that it kept."""
    tasks = []
    options |= {"model": home / "model.py", "progress": lambda task, _: tasks.append(task)}
    run = run_study(home / "study.toml", home / "run", method="laplace", **options)
    return run, [task.split()[-1] for task in tasks if task.startswith("Keeping")]


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    home = tmp_path_factory.mktemp("own")
    (home / "model.py").write_text(MODEL)
    (home / "partnerships.py").write_text("PARTNERS = 1")
    (home / "risk.txt").write_text("0.01")
    (home / "data.csv").write_text("time,indicator,value,se\n10,prevalence,0.1,0.002\n")
    (home / "study.toml").write_text('[[data]]\nfile = "data.csv"\n')
    run_in(home)
    return home


@pytest.fixture
def home(fitted, tmp_path):
    return shutil.copytree(fitted, tmp_path / "home")


def forget_the_fingerprint(home):
    """Leave the manifest as the first release wrote it."""
    manifest = json.loads((home / "run" / "run.json").read_text())
    del manifest["equations"]
    for stage in manifest["stages"].values():
        stage["fingerprint"] = "a hash of the file's text"
    (home / "run" / "run.json").write_text(json.dumps(manifest))


def test_a_comment_changes_nothing(home):
    edit(home / "model.py", "class Exposure", "# Reviewed.\nclass Renamed")
    assert run_in(home)[1] == ["calibration", "projection"]
    assert len(open_run(home / "run", model=home / "model.py").projection(3)) == 3


@pytest.mark.parametrize(
    ("file", "old"), [("risk.txt", False), ("partnerships.py", False), ("risk.txt", True)]
)
def test_a_table_or_module_that_the_model_reads_counts(home, file, old):
    if old:
        forget_the_fingerprint(home)
    open_run(home / "run", model=home / "model.py")
    edit(home / file, "1", "2")
    with pytest.raises(InputError, match=r"model.py has changed in the (flows|output)"):
        open_run(home / "run", model=home / "model.py")
    with pytest.raises(InputError, match=r"model has changed.*--overwrite"):
        run_in(home)


def test_overwriting_fits_the_edited_model(home):
    edit(home / "risk.txt", "0.01", "0.002")
    run, kept = run_in(home, overwrite=True)
    assert not kept
    assert run.posterior.draws["acts"].mean() == pytest.approx(-np.log(0.9) / 0.02, rel=0.01)


def test_a_run_is_not_reused_for_another_solver_which_gives_the_same_fit(home):
    first = open_run(home / "run").posterior.draws["acts"]
    with pytest.raises(InputError, match="other data or solver"):
        run_in(home, solver="diffrax")
    run, kept = run_in(home, solver="diffrax", overwrite=True)
    assert not kept and "Solver: diffrax" in (run.path / "report.html").read_text("utf-8")
    np.testing.assert_allclose(run.posterior.draws["acts"], first, rtol=1e-4)


def test_a_study_gives_numpyro_its_model(fitted):
    function = Study.read(fitted / "study.toml", model=fitted / "model.py").numpyro_model()
    at = [log_density(function, (), {}, {"acts": acts})[0] for acts in (1.0, 1.05)]
    # Prevalence is 1 - exp(-acts / 10), measured as 0.1 with an error of 0.002.
    exact = [-(((0.9 - np.exp(-acts / 10)) / 0.002) ** 2) / 2 for acts in (1.0, 1.05)]
    assert at[1] - at[0] == pytest.approx(exact[1] - exact[0], abs=0.2)


def test_another_prior_needs_another_fit(home):
    edit(home / "model.py", "LogNormal(0, 2)", "Normal(0, 2)")
    with pytest.raises(InputError, match="calibration of another study"):
        run_in(home)


@pytest.mark.parametrize(("seconds", "why"), [(0, " in the flows"), (1e9, ": it no longer gives")])
def test_a_sweep_is_not_resumed_after_an_imported_constant_changed(home, monkeypatch, seconds, why):
    monkeypatch.setattr("hivjax.scenarios.journal.FINGERPRINT_AFTER_SECONDS", seconds)
    monkeypatch.setattr(sweeping, "BLOCK_ROWS", 2)

    def stop(_, done):
        if done:
            raise KeyboardInterrupt

    def go(**options):
        model = load_model(home / "model.py")
        return sweep(model, {"acts": [1, 2, 3, 4]}, 10, out=home / "out.csv", **options)

    with pytest.raises(KeyboardInterrupt):
        go(progress=stop)
    edit(home / "partnerships.py", "1", "2")
    with pytest.raises(InputError, match=f"the model changed{why}"):
        go()


def test_a_version_1_folder_keeps_every_stage_until_its_study_changes(cli, study, tmp_path):
    name = "run-python3.13"
    out = shutil.copytree(VERSION_1 / name, tmp_path / "run")
    assert "calibration of another" in cli("run", study(("= 1.5", "= 2")), "--out", out).err
    assert "allocation of another" in cli("run", study(("= 100", "= 90")), "--out", out).err
    finished = cli("run", study(), "--out", out)
    assert finished.code == 0 and finished.err.count("Keeping the finished") == 3
    assert (out / "posterior.nc").read_bytes() == (VERSION_1 / name / "posterior.nc").read_bytes()


def test_a_runs_warning_reaches_all_that_is_made_from_it(cli, home):
    folder, model, out = home / "run", home / "model.py", home / "out.parquet"
    with pytest.warns(HivjaxWarning, match="approximate fit"):
        run = open_run(folder, model=model)
    (warning,) = run.warnings
    with pytest.warns(HivjaxWarning, match="approximate fit"):
        simulate(run.projection(4).take(slice(2)).replace(acts=2), 1)

    swept = "sweep", folder, "--model", model, "--grid=acts=1,2", "--years=1", "--out", out
    for finished in (cli("report", folder, "--json"), cli(*swept, "--draws=2", "--json")):
        assert finished.json["warnings"] == [warning] and finished.err.count(warning) == 1
    assert json.loads(pyarrow.parquet.read_schema(out).metadata[b"hivjax_warnings"]) == [warning]
    assert (home / "out.parquet.warnings.txt").read_text() == f"{warning}\n"
    assert cli("sweep", model, *swept[4:], "--overwrite").code == 0
    assert not list(home.glob("*.warnings.txt"))


def test_a_table_that_excel_holds_open_costs_no_fit(cli, home, monkeypatch):
    for name, method in {"unlink": Path.unlink, "replace": Path.replace}.items():

        def refuse(path, *others, allowed=method, **options):
            if "fit.csv" in [Path(each).name for each in (path, *others)]:
                raise PermissionError(13, "Access is denied", str(path))
            return allowed(path, *others, **options)

        monkeypatch.setattr(Path, name, refuse)
    command = "run", home / "study.toml", "--model", home / "model.py", "--out", home / "run"
    finished = cli(*command, "--quick", "--seed=1", "--overwrite")
    assert finished.code == 1 and "fit.csv. Finished work is kept; close" in finished.err
    monkeypatch.undo()
    assert cli(*command, "--quick", "--seed=1").err.count("Keeping the finished") == 2
