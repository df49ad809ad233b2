"""Money, multiples, shares and years, as people write them."""

import datetime
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hivjax import InputError
from hivjax.data.parsing import units
from hivjax.data.parsing.units import Currency, Multiple

KWACHA = Currency("ZMW", 27.0)


@pytest.mark.parametrize(
    ("read", "written", "meant"),
    [
        (units.read_money, "US$ 1,500,000", 1.5e6),
        (units.read_money, "1.500.000 USD", 1.5e6),
        (units.read_money, "1 500 000", 1.5e6),
        (units.read_money, "$1,5m", 1.5e6),
        (units.read_money, "150,000", 1.5e5),
        (units.read_money, "152K", 152_000),
        (units.read_money, "2 billion dollars", 2e9),
        (units.read_money, "1.5e6", 1.5e6),
        (units.read_money, np.float32(2), 2),
        (units.read_price, "US$6.415", 6.415),
        (units.read_price, "6,4", 6.4),
        (units.read_limit, "150 %", Multiple(1.5)),
        (units.read_limit, "0,8×", Multiple(0.8)),
        (units.read_limit, "5m", 5e6),
        (units.read_multiple, "50%", 0.5),
        (units.read_share, "7,5%", 0.075),
        (units.read_share, "100%", 1),
        (units.read_count, "10 years", 10),
        (units.read_year, "January 2027", 2027),
        (units.read_year, datetime.date(2027, 1, 1), 2027),
        (units.read_year, 2027.0, 2027),
        (units.read_truth, "Yes", True),
    ],
)
def test_an_ordinary_form_is_read(read, written, meant):
    assert read(written) == meant


@pytest.mark.parametrize(
    ("written", "meant"),
    [("K152", 152), ("ZMW 4,104", 4104), ("K1.5m", 1.5e6), ("US$152", 4104), ("4104/=", 4104)],
)
def test_a_sign_is_no_multiplier_and_dollars_are_converted(written, meant):
    with units.counted_in(KWACHA):
        assert units.read_price(written) == meant


@pytest.mark.parametrize(
    ("read", "written", "advice"),
    [
        (units.read_money, "K152", "is in K, but the study's currency is US"),
        (units.read_money, "150%", "not a multiple"),
        (units.read_money, "1,500m", "could be 1500 or 1.500"),
        (units.read_money, "#N/A", r"such as US\$1.5m"),
        (units.read_money, -5, "0 or more"),
        (units.read_money, float("nan"), "not a number"),
        (units.read_money, True, "not a number"),
        (units.read_multiple, "US$5m", "not money"),
        (units.read_share, 30, "write 0.3 or 30%"),
        (units.read_share, "130%", "from 0 to 1"),
        (units.read_year, 27, "Write 2027"),
        (units.read_year, "next year", "such as 2027"),
        (units.read_year, "2027/28", "from January"),
        (units.read_year, "2027-07-01", "from January"),
        (units.read_count, "6 months", "such as 6"),
    ],
)
def test_a_refusal_says_what_was_probably_meant(read, written, advice):
    with pytest.raises(InputError, match=advice):
        read(written)


@pytest.mark.parametrize("written", ["€152", "UGX 152"])
def test_a_third_currency_is_not_taken_for_the_studys(written):
    with units.counted_in(KWACHA), pytest.raises(InputError, match="study's currency is ZMW"):
        units.read_money(written)


@settings(max_examples=200)
@given(st.integers(0, 10**12), st.sampled_from(["{}", "{:,}", "US${:,}", "{:,} USD", "$ {:_}"]))
def test_any_whole_sum_comes_back_however_it_is_grouped(amount, form):
    assert units.read_money(form.format(amount).replace("_", " ")) == amount


@settings(max_examples=500)
@given(st.text("0123456789.,%xekmK$ -/e", max_size=9))
def test_any_text_is_read_or_refused(text):
    for read in (units.read_budget, units.read_price, units.read_share, units.read_year):
        with suppress(InputError):
            assert 0 <= read(text) < units.MAX_AMOUNT
