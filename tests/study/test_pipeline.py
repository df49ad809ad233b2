import hashlib
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from hivjax import InputError, open_run, run_study

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"


def stop_at(words):
    def progress(task, done):
        if words in task:
            raise KeyboardInterrupt

    return progress


def test_an_interrupted_run_is_usable_and_goes_on_to_the_same_result(cli, study, tmp_path):
    whole = run_study(study(), tmp_path / "whole")
    with pytest.raises(KeyboardInterrupt):
        run_study(study(), tmp_path / "cut", progress=stop_at("Projecting"))
    assert cli("report", tmp_path / "cut", "--json").json["allocation"] is None

    finished = cli("run", study(), "--out", tmp_path / "cut", "--json")
    assert "Keeping the finished calibration" in finished.err
    assert finished.json == json.loads((whole.path / "summary.json").read_text())
    for name in ("report.html", "fit.csv", "allocation.csv"):
        assert (tmp_path / "cut" / name).read_bytes() == (whole.path / name).read_bytes()


def test_a_second_command_traces_no_program_and_gives_the_same_result(study, tmp_path):
    def summary(out, first=""):
        script = f"{first}\nfrom hivjax.cli import main; main()"
        command = [sys.executable, "-c", script, "run", study(), "--out", tmp_path / out, "--json"]
        return subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout

    no_tracing = "from hivjax.core.backend import export_cache; del export_cache._exported"
    assert summary("first") == summary("second", no_tracing)


def test_ctrl_c_says_what_is_kept(cli, study, tmp_path, monkeypatch):
    monkeypatch.setattr("hivjax.cli.console._ProgressLog", lambda: stop_at("Reading"))
    finished = cli("run", study(), "--out", tmp_path)
    assert finished.code == 130 and "Finished work is kept" in finished.err


def test_a_new_budget_keeps_the_posterior_and_new_data_do_not(study, tmp_path):
    out, tasks = tmp_path / "run", []
    first = run_study(study(), out).posterior.draws["beta_mw"]
    richer = study(("total = 1.0", "total = 1.1"))
    run_study(richer, out, overwrite=True, progress=lambda task, _: tasks.append(task))
    assert "Keeping the finished calibration" in tasks

    table = richer.with_name("surveys.csv")
    table.write_text(table.read_text().replace("0.61", "0.65"))
    with pytest.raises(InputError, match="calibration of another study, other data"):
        run_study(richer, out)
    again = run_study(richer, out, allocate=False, overwrite=True)
    assert np.median(again.posterior.draws["beta_mw"]) > np.median(first)
    assert again.allocation is None and not (out / "allocation.csv").exists()
    recorded = json.loads((out / "run.json").read_text())
    assert recorded["inputs"]["surveys.csv"] == hashlib.sha256(table.read_bytes()).hexdigest()
    assert recorded["seed"] == 3 and recorded["study"]["plan"]["budget"]["total"] == 1.1


def test_a_budget_that_cannot_be_met_is_refused_and_the_fit_is_kept(cli, study, tmp_path):
    finished = cli("run", study(("total = 1.0", "total = 0.1")), "--out", tmp_path)
    assert finished.code == 2 and "least" in finished.err
    assert len(open_run(tmp_path).projection(5)) == 5


def test_users_text_stays_text(study, tmp_path):
    path = study(("A small study", "<script>alert(1)</script>"), ('"$"', r"'$\frac{$'"))
    table = path.with_name("surveys.csv")
    table.write_text(table.read_text().replace("Made up for tests", "=1+<b>"))
    page = (run_study(path, tmp_path / "run").path / "report.html").read_text()
    assert "&lt;script&gt;alert" in page and "<script>alert" not in page and "<b>" not in page
    assert ",'=1+<b>" in (tmp_path / "run" / "fit.csv").read_text()


def test_an_own_model_runs_only_when_named_and_a_short_run_says_so_everywhere(cli, tmp_path):
    path, model, out = tmp_path / "study.toml", EXAMPLES / "boarding_school.py", tmp_path / "run"
    data = (EXAMPLES / "boarding_school.csv").as_posix()
    path.write_text(f'[[data]]\nfile = "{data}"\n[calibration]\ndraws = 20')
    finished = cli("calibrate", path, "--model", model, "--out", out, "--json")
    assert finished.json["diagnostics"]["converged"] is False
    assert "has not converged" in finished.err
    page = (out / "report.html").read_text()
    assert page.index("has not converged") < page.index("<h1>")

    with pytest.raises(InputError, match="never runs code"):
        open_run(out).projection()
    assert open_run(out, model=model).projection(3).model.start == 14
    sweep = "sweep", out, "--grid=beta=1,2", "--years=1", "--draws=3", "--out", tmp_path / "a.csv"
    assert "--model" in cli(*sweep).err
    assert cli(*sweep, "--model", model, "--json").json["statuses"] == {"ok": 6}


def test_looking_back_keeps_within_what_each_year_cost(study, tmp_path):
    path = study(("frontier = 4", "frontier = 0\nlook_back = { start = 1, years = 4 }"))
    run = run_study(path, tmp_path / "run")
    past = run.allocation["look_back"]
    spent, usual = (plan["yearly"]["spending"]["mean"] for plan in (past, past["status_quo"]))
    assert past["paths"]["time"] == [1, 2, 3, 4, 5] and past["averted"]["infections"]["mean"] > 0
    assert (np.array(spent) <= 1.01 * np.array(usual)).all()  # On held-out draws.
    assert "Looking back" in (run.path / "report.html").read_text()
