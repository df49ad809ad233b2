"""Plans of money are tested on a quick fit of Malawi, whose compiled solve they all share."""

import warnings

import pytest

from hivjax import HivjaxWarning, open_run
from tests.funding.common import SMALL


@pytest.fixture(scope="session")
def run(malawi):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HivjaxWarning)
        return open_run(malawi)


@pytest.fixture(scope="session")
def planner(run):
    return run.planner(**SMALL)
