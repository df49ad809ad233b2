import pytest

from hivjax import InputError, load_model, optimize, simulate


def test_three_programmes_share_one_budget(cli):
    costs = {"education": 100, "vaccination": 100, "treatment": 1100}
    flags = [f"--unit-cost={name}={cost}" for name, cost in costs.items()]
    model = "genetic-resistance", "--preset", "no-intervention"
    found = cli("optimize", *model, "--years=10", "--budget=3e6", *flags, "--rules", "--json").json
    run = simulate(load_model(model[0], model[2]).replace(found["plan"]), 10)
    bought = ("cumulative_educations", "cumulative_vaccinations", "art_person_years")
    cost = sum(price * run[name][-1] for price, name in zip(costs.values(), bought, strict=True))
    assert 2.999e6 < cost <= 3e6
    assert found["objective"] == pytest.approx(float(run["cumulative_infections"][-1]), rel=1e-5)
    rules = {row["name"]: row["objective"] for row in found["rules"]["rows"]}
    assert costs.keys() < rules.keys() and found["objective"] <= min(rules.values())


def test_a_model_with_nothing_to_buy_says_so():
    with pytest.raises(InputError, match="no programme that money could buy"):
        optimize(load_model("sir"), years=10, budget=1)
