"""The sheets of results.xlsx from which a funding request is written."""

from collections.abc import Iterable

from xlsxwriter import Workbook

from hivjax.report.funding import Funding
from hivjax.report.request import Request, Table
from hivjax.report.sheet import COUNT, SHARE, Sheet
from hivjax.report.wording import upper


def write_request(book: Workbook, funding: Funding) -> None:
    """A sheet for each part that the plan has."""
    request = funding.request
    _tables(book, "Payers", request.payers())
    _tables(book, "Gap", request.gaps())
    _tables(book, "Above budget", request.additions())
    _tables(book, "Targets", request.framework(("mean", "lower", "upper")))
    _tables(book, "Beside reported", request.lines())
    if "worth_checking" in funding.answers:
        _doubts(Sheet(book, "What holds", [52, 18, 18, 18]), funding)


def _tables(book: Workbook, title: str, tables: Iterable[Table]) -> None:
    if not (tables := list(tables)):
        return
    sheet = Sheet(book, title, [46, *[17] * len(tables[0].rows.columns)])
    for table in tables:
        sheet.heading(table.title)
        sheet.table(
            ["", *table.rows.columns],
            table.rows.itertuples(),
            lambda row, _: SHARE if row[0] in Request.shares else COUNT,
        )
        if table.note:
            sheet.paragraphs([table.note], 5)


def _doubts(sheet: Sheet, funding: Funding) -> None:
    doubts = funding.doubts
    for plan in filter(None, (funding.plan, funding.middle_cut)):
        if not doubts.variants(plan):
            continue
        sheet.heading(f"{funding.opening(plan)}: the best plan under other assumptions")
        sheet.table(
            [
                "Medians. Below 0 is a loss.",
                "Infections averted",
                "Deaths averted",
                "DALYs averted",
            ],
            (
                [upper(row["assumption"]), *(each["median"] for each in row["averted"].values())]
                for row in doubts.variants(plan)
            ),
        )
        sheet.table(
            ["Programme", "Beside no plan", "But not if"],
            (
                [funding.label(name), verdict, *(causes or ["It survives all"])]
                for name, verdict, causes in doubts.advice(plan)
            ),
        )
    sheet.heading("What it would pay to check")
    sheet.table(
        ["Input", "Gain in the objective, roughly"],
        ([doubts.input_name(row), row["value"]] for row in funding.answers["worth_checking"][:10]),
    )
