"""Observations and demography, read from files as their publishers and users write them."""

from pathlib import Path

from hivjax.data.demography import Demography, read_demography
from hivjax.data.observation import Observation

BUNDLED = Path(__file__).with_name("bundled")
"""The folder of Uganda's tables."""

__all__ = ["BUNDLED", "Demography", "Observation", "read_demography"]
