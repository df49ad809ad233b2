from pathlib import Path

import pytest
from pytest import approx

import hivjax

EXAMPLE = Path(__file__).parents[2] / "docs" / "examples" / "boarding_school.py"
SECOND_MODEL = "\nclass Milder(BoardingSchool):\n    presets = {'slow': {'beta': 1}}\n"


@pytest.fixture
def edited(tmp_path):
    def write(old, new):
        assert old in EXAMPLE.read_text()
        path = tmp_path / "mine.py"
        path.write_text(EXAMPLE.read_text().replace(old, new))
        return path

    return write


def test_the_command_line_takes_a_file_for_a_name(cli):
    assert "One case among 763 boys." in cli("models", EXAMPLE).out
    outputs = cli("simulate", EXAMPLE, "--years", 14, "--json").json["outputs"]
    assert outputs["population"] == approx([763] * 15)
    assert cli("analyze", EXAMPLE, "--set", "gamma=0.5", "--json").json["r0"] == approx(4)


def test_calibration_gives_the_published_posterior():
    """Two reruns of Grinsztajn et al.'s case study: means and standard deviations, as rounded."""
    observations = hivjax.read_data(EXAMPLE.with_suffix(".csv"))
    posterior = hivjax.calibrate(hivjax.load_model(EXAMPLE), observations, draws=1000)
    beta, gamma = posterior.draws["beta"], posterior.draws["gamma"]
    assert (beta.mean(), beta.std()) == approx((1.74, 0.05), abs=0.012)
    assert (gamma.mean(), gamma.std()) == approx((0.54, 0.05), abs=0.012)
    assert ((beta / gamma).mean(), (beta / gamma).std()) == approx((3.22, 0.28), abs=0.03)


def test_one_of_several_models_must_be_named(tmp_path):
    path = tmp_path / "two.py"
    path.write_text(EXAMPLE.read_text() + SECOND_MODEL)
    with pytest.raises(hivjax.InputError, match="defines several models"):
        hivjax.load_model(path)
    with pytest.raises(hivjax.InputError, match="Did you mean 'Milder'"):
        hivjax.load_model(f"{path}:Mild")
    assert hivjax.load_model(f"{path}:Milder", "slow").beta == 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"recovered", self.gamma', '"recoverd", self.gamma', "Did you mean 'recovered'?"),
        ("self.gamma * I", "self.gama * I", "line 24: AttributeError"),
        ("list[Flow]:", "list[Flow]", "SyntaxError"),
        ("def flows", "def flow", "abstract"),
        (', counts="infections"', "", "No flow counts new cases"),
        (', "recovered": 0}', "}", "gives nothing for 'recovered'"),
        ('"infected": 1,', '"infected": [1, 1],', "has shape"),
        ("BoardingSchool(Model)", "BoardingSchool", "defines no model"),
        ("parameter(0.4", "parameter(-0.4", "gamma must be at least 0"),
    ],
)
def test_a_mistake_in_the_file_is_named(cli, edited, old, new, message):
    finished = cli("simulate", edited(old, new), "--years", 14)
    assert finished.code == 2
    assert message in finished.err


def test_a_missing_file_is_named(cli, tmp_path):
    assert "There is no model file" in cli("models", tmp_path / "absent.py").err
