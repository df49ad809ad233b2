import contextlib
import itertools

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hivjax import HivjaxWarning, InputError, load_model
from hivjax.scenarios import Grid, LatinHypercube
from hivjax.scenarios.tables import as_scenarios

MODEL = load_model("two-sex-art")


def read(source, rows=1000):
    return pa.concat_tables(as_scenarios(source, MODEL).blocks(rows)).to_pandas()


@given(st.integers(1, 700), st.integers(1, 300), st.integers(0, 99))
def test_a_hypercube_has_one_point_in_each_slice_however_it_is_cut(size, rows, seed):
    design = LatinHypercube({"tau": (0, size), "birth_rate": (0, size)}, size, seed=seed)
    table = read(design, rows)
    assert table.equals(read(design))
    assert all(sorted(table[name].astype(int)) == list(range(size)) for name in table)


def test_a_hypercubes_columns_are_uncorrelated():
    table = read(LatinHypercube(dict.fromkeys(MODEL.elements("tau"), (0, 1)), 10_000))
    assert np.abs(table.reset_index().corr() - np.eye(5)).max(axis=None) < 0.04


def test_a_grid_has_every_combination_with_the_last_fastest():
    values = {"beta_mw": [0.1, 0.2], "tau": [1.0, 2.0, 3.0]}
    assert read(Grid(values), 4).values.tolist() == [
        *map(list, itertools.product(*values.values()))
    ]


@pytest.mark.parametrize("size", [5, 5000])  # The larger text files are streamed.
@pytest.mark.parametrize(
    "save",
    [
        lambda table, path: table.to_csv(path, index=False),
        lambda table, path: table.to_csv(path, sep=";", decimal=",", encoding="utf-8-sig"),
        lambda table, path: table.to_csv(path, sep="\t", encoding="utf-16", lineterminator="\r\n"),
        lambda table, path: path.write_text(f"My plans\n\n{table.to_csv()}\nSource: made up\n"),
        lambda table, path: table.to_parquet(path),
    ],
)
def test_a_table_reads_alike_however_it_was_saved(tmp_path, save, size):
    table = pd.DataFrame(np.random.default_rng(0).random((size, 2)), columns=["beta_mw", "tau"])
    save(table, tmp_path / "table.csv")
    pd.testing.assert_frame_equal(read(tmp_path / "table.csv")[["beta_mw", "tau"]], table)


@pytest.mark.parametrize("size", [5, 20_000])
def test_rows_of_units_and_totals_are_not_scenarios(tmp_path, size):
    rows = "a,0.1,x\n" * size
    (tmp_path / "table.csv").write_text(f"scenario,tau,Remarks\n,per year,\n{rows}Total,9,x\n")
    with pytest.warns(HivjaxWarning, match=r"units|Total"):
        assert read(tmp_path / "table.csv")["tau"].tolist() == [0.1] * size


@pytest.mark.filterwarnings("ignore::hivjax.HivjaxWarning")
@settings(max_examples=150)
@given(st.text('tau,;"\n\r\t 0.5%-=é', max_size=40))
def test_any_text_is_read_or_refused(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "fuzzed.csv"
    path.write_text(f"tau{text}", "utf-8")
    with contextlib.suppress(InputError):
        for block in as_scenarios(path, MODEL).blocks(10):
            assert block["tau"].type == pa.float64()
