from pathlib import Path

import pytest

BISTABLE = ("analyze", "vaccine", "--preset", "backward-bifurcation")


def test_json_has_r0_and_every_equilibrium(cli):
    result = cli(*BISTABLE, "--json").json
    assert result["r0"] == pytest.approx(0.9642857)
    assert [point["stable"] for point in result["equilibria"]] == [True, False, True]
    assert result["equilibria"][2]["prevalence"] == pytest.approx(0.3661389)


def test_along_gives_folds_and_a_figure_that_is_not_overwritten(cli, tmp_path):
    arguments = (*BISTABLE, "--along", "transmission_rate=0.2,0.3", "--plot", tmp_path / "a.png")
    assert "a fold at 0.24439" in cli(*arguments).out
    assert "already exists" in cli(*arguments).err
    diagram = cli(*arguments, "--overwrite", "--json").json["bifurcation"]
    assert diagram["crossings"][0]["value"] == pytest.approx(0.28)


def test_a_line_of_equilibria_is_noted_once_beside_its_diagram(cli):
    arguments = ("analyze", "drug-resistance", "--along", "transmission_rate=0.2,0.21")
    text, diagram = cli(*arguments).out, cli(*arguments, "--json").json["bifurcation"]
    assert text.count("continuum") == 1 and "continuum" in " ".join(diagram["notes"])
    assert len(diagram["branches"]) == 3


def test_a_users_file_gets_r0_and_r_of_t(cli):
    file = Path(__file__).parents[2] / "docs" / "examples" / "boarding_school.py"
    result = cli("analyze", file, "--set", "beta=1.6", "--years", 14, "--json").json
    assert result["r0"] == pytest.approx(4)
    assert result["effective_r"]["effective"][0] == pytest.approx(4 * 762 / 763)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("--set", "coverage=2"), "from 0 to 1"),
        (("--along", "coverage=1"), "LOW,HIGH"),
        (("--time", "-5"), "time must be"),
        (("--plot", "a.txt"), "figure format"),
        (("--plot", "a.png", "--along", "coverage", "--years", "5"), "either"),
    ],
)
def test_bad_input_is_refused(cli, arguments, words):
    finished = cli("analyze", "vaccine", *arguments)
    assert finished.code == 2 and words in finished.err and not finished.out
