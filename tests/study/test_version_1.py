"""Files in format version 1, which must open in every release. Never write them again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hivjax import InputError, open_run, simulate
from hivjax.study.file import validated
from hivjax.study.toml import parsed

VERSION_1 = Path(__file__).with_name("v1")


@pytest.fixture(params=["run-python3.11", "run-python3.13"])
def folder(request, tmp_path):
    return shutil.copytree(VERSION_1 / request.param, tmp_path / "run")


def test_the_study_means_what_it_meant(folder):
    stored = json.loads((folder / "run.json").read_text())["study"]
    content = parsed((VERSION_1 / "study.toml").read_text("utf-8"), "study.toml")
    assert validated(content, "study.toml") == validated(stored, "run.json")


def test_the_run_opens_whole(folder):
    run, stored = open_run(folder), json.loads((folder / "summary.json").read_text())
    for key in ("diagnostics", "fit", "epidemic", "allocation"):
        assert stored[key].items() <= run.summary[key].items()
    np.testing.assert_allclose(run.posterior.fit["z"], pd.read_csv(folder / "fit.csv")["z"])
    prevalence = simulate(run.projection(), 1)["prevalence"][:, 0]
    assert np.median(prevalence) == pytest.approx(stored["epidemic"]["prevalence"]["median"], 1e-4)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("run.json", '{"format_version": 2}', "format version 2.*upgrade"),
        ("run.json", "[1, ", "damaged"),
        ("run.json", "{}", "damaged"),
        ("posterior.nc", "not netCDF", "posterior.nc"),
        ("allocation.json", "{}", "allocation.json"),
        ("model.json", "[]", "model.json"),
    ],
)
def test_a_newer_or_damaged_folder_is_refused(folder, name, content, message):
    (folder / name).write_text(content)
    with pytest.raises(InputError, match=message):
        repr(open_run(folder))
