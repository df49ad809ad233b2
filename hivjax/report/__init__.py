"""A run's results in words, figures and one HTML page."""

from hivjax.report.page import page
from hivjax.report.results import Results
from hivjax.report.summary import summary
from hivjax.report.tables import controls

__all__ = ["Results", "controls", "page", "summary"]
