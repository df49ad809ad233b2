"""Observations and demography, read from files as their publishers and users write them."""

from pathlib import Path

from hivjax.data.demography import Demography
from hivjax.data.observation import Observation
from hivjax.data.observations import Observations
from hivjax.data.overlap import overlap_warnings
from hivjax.data.read import read_data
from hivjax.data.readers.demography import read_demography

BUNDLED = Path(__file__).with_name("bundled")
"""The folder of Uganda's tables."""

__all__ = [
    "BUNDLED",
    "Demography",
    "Observation",
    "Observations",
    "overlap_warnings",
    "read_data",
    "read_demography",
]
