import pytest

from hivjax.models import MODELS


def test_lists_every_model(cli):
    assert [entry["name"] for entry in cli("models", "--json").json["models"]] == list(MODELS)
    assert all(name in cli("models").out for name in MODELS)


@pytest.mark.parametrize("name", MODELS)
def test_shows_every_parameter_and_preset(cli, name):
    text, facts = cli("models", name).out, cli("models", name, "--json").json
    assert [entry["name"] for entry in facts["parameters"]] == list(MODELS[name].parameters())
    assert all(word in text for word in (*MODELS[name].parameters(), *MODELS[name].presets))


def test_json_gives_a_preset_s_values_with_units_ranges_and_programmes(cli):
    facts = cli("models", "vaccine", "--preset", "backward-bifurcation", "--json").json
    assert facts["parameters"][0] == {
        "name": "transmission_rate",
        "value": 0.27,
        "description": "Infections by an unvaccinated case, β",
        "unit": "per year",
        "low": 0,
        "high": None,
        "plausible": [0, 1],
        "axes": [],
    }
    assert facts["presets"] == ["default", "figure-4a", "backward-bifurcation"]
    assert [(p["name"], p["parameter"]) for p in facts["programmes"]] == [
        ("vaccination", "coverage")
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["vacine"], "Did you mean 'vaccine'?"),
        (["vaccine", "--preset", "figure-4"], "Did you mean 'figure-4a'?"),
        (["--preset", "figure-4a"], "--preset needs a model"),
    ],
)
def test_refuses_unknown_names(cli, arguments, message):
    finished = cli("models", *arguments)
    assert (finished.code, finished.out) == (2, "")
    assert message in finished.err
