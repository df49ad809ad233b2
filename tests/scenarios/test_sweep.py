"""All sweeps here set the same columns for the same years, so they share their compiled code."""

import errno
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hivjax import Ensemble, HivjaxWarning, InputError, load_model, simulate, sweep
from hivjax.scenarios import Grid, LatinHypercube, run
from hivjax.scenarios.journal import Journal

MODEL = load_model("two-sex-art")
RANGES = {"beta_mw": (0.001, 0.005), "tau.urban_women": (0, 0.3)}
OUTPUTS = ("prevalence", "incidence", "cumulative_infections", "art_person_years")


def exactly(result, model=MODEL):
    table = {name: result[name] for name in RANGES}
    adaptive = simulate(Ensemble.of(model, table), times=[100])
    return np.array([adaptive[name][:, -1] for name in OUTPUTS])


def outputs(result):
    return np.array([result[name] for name in OUTPUTS])


def blocks_written(monkeypatch):
    numbers = []
    write = Journal.write

    def noted(journal, number, block):
        numbers.append(number)
        write(journal, number, block)

    monkeypatch.setattr(Journal, "write", noted)
    return numbers


def test_every_row_is_as_accurate_as_promised():
    result = sweep(MODEL, LatinHypercube(RANGES, 200), 100)
    np.testing.assert_allclose(outputs(result), exactly(result), rtol=1e-5)


def test_the_hard_corner_of_a_grid_is_as_accurate_as_the_rest():
    model = load_model("sir")
    axes = {"transmission_rate": np.linspace(0, 0.11, 16), "infected_share": [0, 5e-4, 1e-3]}
    axes["recovery_rate"] = np.linspace(0.036, 0.18, 17)
    result = sweep(model, Grid(axes), 20)
    adaptive = simulate(Ensemble.of(model, {name: result[name] for name in axes}), times=[20])
    np.testing.assert_allclose(result["plhiv"], adaptive["plhiv"][:, -1], rtol=1e-5)


def test_bad_and_stiff_rows_spoil_no_others():
    rates = [0.3, -1, 12, np.nan, 300, 1e9, 0.3]
    with pytest.warns(HivjaxWarning, match="No outputs for 3 of 7"):
        result = sweep(MODEL, {"beta_mw": 0.0032, "tau.urban_women": rates}, 100)
    words = [status.split(":")[0] for status in result["status"]]
    assert words == ["ok", "invalid", "ok", "invalid", "ok", "failed", "ok"]
    assert result["prevalence"][[0, -1]] == pytest.approx(0.0227550, rel=1e-5)
    for row in (2, 4):
        expected = simulate(MODEL.replace({"tau.urban_women": rates[row]}), 100)["prevalence"][-1]
        assert result["prevalence"][row] == pytest.approx(float(expected), rel=1e-5)
    assert np.isnan(result["prevalence"][[1, 3, 5]]).all()


def test_scenarios_are_crossed_with_draws_in_order():
    draws = Ensemble.of(MODEL, {"beta_wm": [0.0005, 0.001]})
    result = sweep(draws, Grid({"beta_mw": [0.0032], "tau.urban_women": [0, 0.3]}), 100)
    assert result["draw"].tolist() == [0, 1, 0, 1]
    assert result["prevalence"][1::2] == pytest.approx([0.2646766, 0.0227550], rel=1e-5)
    assert (result["prevalence"][::2] < result["prevalence"][1::2]).all()


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_the_command_reads_a_typed_table_and_keeps_text_as_text(cli, tmp_path, suffix):
    table, out = tmp_path / "table.csv", tmp_path / f"out{suffix}"
    table.write_text("Scenario;beta_mw;tau.urban_women\n=1+1;0,0032;30%\nnone;0,0032;0\n", "utf-16")
    command = "sweep", "two-sex-art", table, "--years", 100, "--out", out
    assert cli(*command, "--json").json["statuses"] == {"ok": 2}
    found = pd.read_csv(out) if suffix == ".csv" else pd.read_parquet(out)
    assert found["prevalence"].tolist() == pytest.approx([0.0227550, 0.2646766], rel=1e-5)
    assert found["scenario"][0] == ("'=1+1" if suffix == ".csv" else "=1+1")
    assert "already exists" in cli(*command).err


def test_a_full_disk_keeps_finished_blocks_for_the_same_input_only(tmp_path, monkeypatch):
    monkeypatch.setattr(run, "BLOCK_ROWS", 10)
    design, out = LatinHypercube(RANGES, 50), tmp_path / "cut.csv"
    whole = sweep(MODEL, design, 100, out=tmp_path / "whole.csv")

    def fill_the_disk(_, done):
        if done > 0.5:
            raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(OSError, match="No space"):
        sweep(MODEL, design, 100, out=out, progress=fill_the_disk)
    assert not out.exists()
    with pytest.raises(InputError, match="the model changed"):
        sweep(MODEL.replace(beta_wm=0.002), design, 100, out=out)
    with pytest.raises(InputError, match="the scenarios changed"):
        sweep(MODEL, LatinHypercube(RANGES, 50, seed=1), 100, out=out)

    solved = blocks_written(monkeypatch)
    sweep(MODEL, design, 100, out=out)
    assert len(solved) == 2 and out.read_bytes() == whole.path.read_bytes()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["cut.csv", "whole.csv"]


def test_a_version_1_journal_is_resumed_if_the_model_still_gives_its_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(run, "BLOCK_ROWS", 10)
    shutil.copytree(Path(__file__).with_name("v1"), tmp_path, dirs_exist_ok=True)
    design, out = LatinHypercube(RANGES, 50), tmp_path / "cut.csv"
    with pytest.raises(InputError, match="no longer gives the rows"):
        sweep(MODEL.replace(beta_wm=0.00101), design, 100, out=out)

    solved = blocks_written(monkeypatch)
    result = sweep(MODEL, design, 100, out=out)
    assert len(solved) == 2 and len(result) == 50
    np.testing.assert_allclose(outputs(result), exactly(result), rtol=1e-5)


@pytest.mark.slow
def test_two_hosts_go_on_after_one_is_killed_and_give_the_same_file(tmp_path):
    out, samples = tmp_path / "shared.parquet", 6 * run.BLOCK_ROWS
    alone = sweep(MODEL, LatinHypercube(RANGES, samples), 100, out=tmp_path / "alone.parquet")

    def start_both():
        with socket.create_server(("127.0.0.1", 0)) as free:
            address = f"127.0.0.1:{free.getsockname()[1]}"
        command = [sys.executable, "-m", "hivjax", "sweep", "two-sex-art", "--years=100"]
        command += [f"--range={name}={low},{high}" for name, (low, high) in RANGES.items()]
        command += [f"--samples={samples}", f"--out={out}", f"--coordinator={address}"]
        direct = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
        return [
            subprocess.Popen([*command, "--processes=2", f"--process={i}"], env=direct)
            for i in range(2)
        ]

    first, second = both = start_both()
    try:
        while not list(tmp_path.glob("shared.parquet.parts/sweep-*-000001.arrow")):
            assert first.poll() is None and second.poll() is None
            time.sleep(0.01)
        second.kill()
        with pytest.raises(subprocess.TimeoutExpired):  # It must not write half a result.
            first.wait(2)
        first.kill()
        first.wait()
        assert not out.exists()
        both = start_both()
        assert [process.wait(300) for process in both] == [0, 0]
    finally:
        for process in both:
            process.kill()
    assert out.read_bytes() == alone.path.read_bytes()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--grid=tua=0,1"], "Did you mean 'tau'"),
        (["--grid=tau=0,1", "--device=tpu"], "Unknown device"),
        (["--grid=tau=0,1", "--output=prevalance"], "Did you mean 'prevalence'"),
        (["--range=tau=1,0"], "the lower first"),
        (["--range=tau=0,1", "--samples=2000000000"], "must be from 1 to"),
        (["missing.csv"], "missing.csv"),
        ([], "in one way"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(cli, tmp_path, arguments, message):
    finished = cli("sweep", "two-sex-art", *arguments, "--years=100", "--out", tmp_path / "a.csv")
    assert finished.code == 2 and message in finished.err
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_float32_works_between_sweeps_in_float64():
    single = sweep(MODEL, LatinHypercube(RANGES, 200), 100, float32=True)
    double = sweep(MODEL, LatinHypercube(RANGES, 200), 100)
    assert 1e-7 < np.abs(outputs(single) / outputs(double) - 1).max() < 1e-3


@pytest.mark.slow
def test_float32_works_for_a_model_whose_tables_float64_has_met():
    model, rows = load_model("cascade", "coarse"), {"beta_mw": [0.0008, 0.001]}
    double, single = (sweep(model, rows, 5, outputs=["plhiv"], float32=x) for x in (False, True))
    np.testing.assert_allclose(single["plhiv"], double["plhiv"], rtol=1e-3)


@pytest.mark.parametrize("suffix", [".parquet", ".csv", ".xlsx"])
def test_any_file_name_is_written_and_labels_stay_text(tmp_path, monkeypatch, suffix):
    monkeypatch.chdir(tmp_path)
    rows = {"beta_mw": [0.002, 0.003], "tau.urban_women": [0, 0.1], "label": ["NA", "001"]}
    name = "sweep-03:30" if os.name == "posix" else "sweep"
    assert list(sweep(MODEL, rows, 100, out=name + suffix).to_pandas()["label"]) == ["NA", "001"]
