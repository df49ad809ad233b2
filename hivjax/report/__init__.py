"""A run's results in words, figures, one HTML page and one workbook."""

from hivjax.report.page import page
from hivjax.report.plan_view import view_of_plan
from hivjax.report.results import HEADLINES, Results
from hivjax.report.summary import summary
from hivjax.report.workbook import workbook

__all__ = ["HEADLINES", "Results", "page", "summary", "view_of_plan", "workbook"]
