import numpy as np
import pytest

from hivjax import load_model, simulate
from hivjax.data import BUNDLED, read_demography

MODEL = load_model("national")


@pytest.mark.parametrize("beta_mw", [0, 0.008, 0.02])
def test_every_group_follows_the_un_whatever_the_epidemic(beta_mw):
    un = read_demography(BUNDLED / "uganda_demography.csv")
    expected = np.hstack([un.adults * s[:, None] for s in (un.urban_share, 1 - un.urban_share)])
    run = simulate(MODEL.replace(beta_mw=beta_mw), times=un.years)
    np.testing.assert_allclose(run.by_group["population"], expected, rtol=0.01)


def test_womens_and_mens_acts_balance():
    """If all are infectious and β is the same both ways, both sexes run the same total risk."""
    people = np.array([1.0, 2.0, 7.0, 5.0])
    force = MODEL.replace(beta_mw=0.01, beta_wm=0.01).force_of_infection(1985.0, people, people)
    women, men = np.reshape(np.asarray(force) * people, (2, 2)).sum(axis=0)
    assert women == pytest.approx(men, rel=1e-12)
