"""A whole study as one Excel workbook: the same keys and tables as its files, a sheet for each."""

from hivjax.study.workbook.read import read_study
from hivjax.study.workbook.write import to_workbook

__all__ = ["read_study", "to_workbook"]
