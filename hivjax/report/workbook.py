"""results.xlsx: a run's results as sheets and native charts, from stored results alone."""

import io
from collections.abc import Iterator, Mapping, Sequence

import pandas as pd
from xlsxwriter import Workbook

from hivjax import spreadsheets
from hivjax.report import wording
from hivjax.report.funding import Funding, group_name
from hivjax.report.futures import Answer, comparator, followed, periods
from hivjax.report.misses import missed_rows
from hivjax.report.request_sheets import write_request
from hivjax.report.results import Results
from hivjax.report.sheet import COUNT, FINE, PLAIN, SHARE, Sheet
from hivjax.report.summary import findings
from hivjax.report.wording import lower, upper

_ENDS = ("median", "lower", "upper")
_AVERTED = [
    f"{harm} averted{end}"
    for harm in ("Infections", "Deaths")
    for end in ("", ", lower", ", upper")
]


def workbook(results: Results) -> bytes:
    with spreadsheets.workbook(stream := io.BytesIO()) as book:
        summary = Sheet(book, "Summary", [38, 16, 16, 16, 16, 16])
        summary.heading(results.title)
        summary.paragraphs(results.alerts, 5, font_color="#B3261E", bold=True)
        summary.paragraphs(findings(results), 5)
        if results.funding:
            _funding(book, summary, results.funding)
            write_request(book, results.funding)
        elif results.allocation:
            _rates(book, summary, results, results.allocation)
        _estimates(book, results)
        _assumptions(book, results)
        if results.has_country_fit and len(missed := missed_rows(results.posterior.fit)):
            _misses(Sheet(book, "Misses", [60, 14, 14, 14, 16]), missed)
    return stream.getvalue()


def _averted(harms: Answer) -> list[float]:
    return [harms[harm][end] for harm in ("infections", "deaths") for end in _ENDS]


def _plans(funding: Funding) -> dict[str, Answer]:
    """The study's own plan and that of each cut, by the name of its budget."""
    cuts = {upper(funding.cut_in_words(cut)): cut for cut in funding.cuts}
    return {"The budget": funding.plan} | cuts


def _futures(funding: Funding) -> Iterator[tuple[str, Answer]]:
    for budget, plan in _plans(funding).items():
        for label, future in funding.comparators.rivals(plan).items():
            yield f"{budget}, {lower(label)}", future
        yield "The plan" if plan is funding.plan else f"{budget}, best plan", plan
    for question, prefix in (("targets", "Least money for"), ("what_if", "What if:")):
        answers = funding.answers.get(question, ())
        yield from ((f"{prefix} {each['name']}", each) for each in answers if not each["refused"])


def _funding(book: Workbook, summary: Sheet, funding: Funding) -> None:
    plan = funding.plan
    currency = funding.settings["currency"]
    futures = dict(_futures(funding))
    columns = ["status_quo_spending", "spending", "status_quo_people", "people"]
    means = funding.yearly(plan).rename(index=funding.label)[columns]
    header = [
        "In an average year",
        f"Today, {currency}",
        f"Planned, {currency}",
        "People today",
        "People planned",
    ]
    summary.bars(
        f"Where the money moves, {currency} a year",
        summary.table(header, means.itertuples()),
        (1, 2),
    )

    summary.paragraphs(filter(None, [funding.art.patients(plan)]), 5)

    planned = {name: each for name, each in futures.items() if "status_quo" in each}
    for title, column in (("Spending", "spending"), ("People", "people")):
        sheet = Sheet(book, title, [58 if column == "people" else 36])
        tables = {"Today's spending, kept up": (plan, f"status_quo_{column}")}
        for name, (future, key) in (tables | {k: (v, column) for k, v in planned.items()}).items():
            unit = f"{currency}, not discounted" if column == "spending" else "people and services"
            sheet.heading(f"{name}: {unit}")
            table = funding.by_year(future, key)
            units = {k: f"{funding.label(k)}: {funding.programmes[k]['unit']}" for k in table.index}
            if column == "people":
                table = table.drop(funding.without_effect)
            table = table.rename(index=funding.label if column == "spending" else units)
            total = [["All", *table.sum().tolist()]] if column == "spending" else []
            sheet.table(["Programme", *future["years"]], [*table.itertuples(), *total])

    groups = Sheet(book, "Groups", [38, 24])
    groups.heading("Beside today's spending: medians and 95% intervals. Below 0 is a loss.")
    groups.table(
        ["Scenario", "Group", *_AVERTED],
        (
            [name, upper(group_name(group)), *_averted(harms)]
            for name, future in futures.items()
            for group, harms in future["averted_by_group"].items()
        ),
    )

    _beside_comparators(groups, funding)
    _scenarios(Sheet(book, "Scenarios", [38]), funding, futures)
    if any(map(funding.comparators.parts_of_cut, _plans(funding).values())):
        _parts_of_cuts(Sheet(book, "Cut and mix", [20, 52]), funding)

    margin = Sheet(book, "Next dollar", [34, 16, 16, 50])
    margin.table(
        [
            "At today's spending",
            f"Net cost per DALY, {currency}, discounted",
            "Chance it deserves more",
            "Rests on",
        ],
        (
            [
                funding.analyses.marginal_label(row),
                row["cost_per_daly"],
                row["probability_deserves_more"],
                funding.caveats(row["programme"]),
            ]
            for row in funding.answers.get("marginal", ())
        ),
        lambda _, column: "0%" if column == 2 else "#,##0",
    )
    margin.paragraphs(
        [
            "A cost below 0 saves money.",
            funding.analyses.art_at_the_margin(),
            *funding.analyses.entry_prices(),
            *map(funding.analyses.price_of, plan.get("limits", ())),
        ],
        3,
    )


def _beside_comparators(sheet: Sheet, funding: Funding) -> None:
    """Who gains and who loses by each plan, beside the same money with no plan."""
    for budget, plan in _plans(funding).items():
        if funding.has_todays_budget(plan):
            continue
        sheet.heading(f"{budget}: the best plan beside {funding.comparators.in_words(plan)}")
        sheet.table(
            ["Budget", "Group", *_AVERTED],
            (
                [budget, upper(group_name(group)), *_averted(harms)]
                for group, harms in comparator(plan).gain["averted_by_group"].items()
            ),
        )


def _later_columns(plan: Answer) -> list[str]:
    return [f"{period.span}: {lower(title)}" for period in periods(plan)[1:] for title in _AVERTED]


def _averted_later(plan: Answer, compared: Answer) -> list[float]:
    return [figure for period in periods(plan, compared)[1:] for figure in _averted(period.averted)]


def _scenarios(sheet: Sheet, funding: Funding, futures: Mapping[str, Answer]) -> None:
    plan = funding.plan
    header = [
        "Scenario",
        f"All money, {funding.settings['currency']}",
        *_AVERTED,
        *(f"DALYs averted{x}" for x in ("", ", lower", ", upper")),
        *_later_columns(plan),
    ]
    shares = [f"{label}, in the last year of its plan" for label in funding.final_shares(plan)]
    rows = []
    for name, future in futures.items():
        # A target's plan may run to 2050 itself, and then has no later figures of its own.
        later = _averted(periods(future)[-1].averted) if _later_columns(plan) else []
        dalys = [future["averted"]["dalys"][end] for end in _ENDS]
        counts = [future["cost"], *_averted(future["averted"]), *dalys, *later]
        rows.append([name, *counts, *funding.final_shares(future).values()])
    sheet.heading("Beside today's spending: medians and 95% intervals. Only DALYs are discounted.")
    sheet.table([*header, *shares], rows, lambda _, at: COUNT if at < len(header) else SHARE)
    sheet.paragraphs(filter(None, [funding.after_the_plan(plan)]), 6)

    drawn = []
    for each in filter(None, (plan, funding.middle_cut)):
        drawn += [each, *funding.comparators.usual(each).values()]
    shown = {"Today's spending": followed(plan["status_quo"])}
    for name, future in futures.items():
        if any(future is each for each in drawn):
            shown[name] = followed(future)
    years = followed(plan)["years"]
    for harm, title in (("infections", "New infections a year"), ("deaths", "HIV deaths a year")):
        paths = ([name, *each["yearly"][harm]["median"]] for name, each in shown.items())
        sheet.lines(title, sheet.table([title, *years], paths), len(years))


def _parts_of_cuts(sheet: Sheet, funding: Funding) -> None:
    sheet.heading("What a cut costs, apart from what a better mix gains. Below 0 is a loss.")
    sheet.table(
        ["Budget", "What changes", *_AVERTED, *_later_columns(funding.plan)],
        (
            [budget, label, *_averted(part["averted"]), *_averted_later(plan, part)]
            for budget, plan in _plans(funding).items()
            for label, part in funding.comparators.parts_of_cut(plan).items()
        ),
    )
    sheet.paragraphs(["Figures are medians and 95% intervals, so the parts do not add up."], 5)


def _rates(book: Workbook, summary: Sheet, results: Results, answers: Answer) -> None:
    plan = answers["optimum"]
    controls = results.controls(plan, plan["status_quo"], statistic="mean")
    money = controls.drop_duplicates("control", keep="last")
    rows = summary.table(
        ["Over the plan, discounted", "Today", "Planned"],
        (
            [
                results.heading(f"{row.programme} {row.group}".strip()),
                row.status_quo_spending,
                row.spending,
            ]
            for row in money.itertuples()
        ),
    )
    summary.bars("Where the money moves", rows, (1, 2))
    formats = {
        name: COUNT if "spending" in name else SHARE if "coverage" in name else "0.00"
        for name in controls
    }
    formats["period"] = PLAIN
    Sheet(book, "Spending", [10, 22, 18]).frame(
        controls, lambda _, column: formats[controls.columns[column]]
    )
    groups = plan.get("averted_by_group", {})
    Sheet(book, "Groups", [30]).table(
        ["Group", *_AVERTED], ([results.heading(k), *_averted(v)] for k, v in groups.items())
    )
    named = {"The plan": plan}
    named |= {
        results.rule_name(row["name"]): row
        for row in answers["rules"]["rows"]
        if not row["refused"]
    }
    named |= {
        f"The best plan for {results.money(x['cost'])}": x
        for x in answers.get("frontier", {}).get("points", ())
    }
    Sheet(book, "Scenarios", [38]).table(
        ["Scenario", "Cost, discounted", *_AVERTED],
        ([name, x["cost"], *_averted(x["averted"])] for name, x in named.items()),
    )


def _estimates(book: Workbook, results: Results) -> None:
    if not results.projection:
        return
    time = results.projection["time"]
    paths = results.projection["outputs"]
    trends = Sheet(book, "Trends", [30])
    for name in [
        name for name in results.projected if name in ("plhiv", "new_infections", "hiv_deaths")
    ]:
        title = results.label(name).title
        rows = trends.table([title, *time], ([upper(end), *paths[name][end]] for end in _ENDS))
        trends.lines(title, rows, len(time))
    trends.sheet.print_area(0, 0, trends.row, 8)
    if results.estimates:
        table = results.estimates.to_pandas()
    else:
        table = pd.concat(
            pd.DataFrame({"year": time, "indicator": name, **{end: path[end] for end in _ENDS}})
            for name, path in paths.items()
        )

    def pattern(row: Sequence[object], column: int) -> str:
        name = str(row[1]).partition(".")[0]
        is_share = results.label(name).is_share
        return (
            PLAIN if not column else FINE if name == "incidence" else SHARE if is_share else COUNT
        )

    Sheet(book, "Estimates", [8, 26]).frame(table, pattern)


def _assumptions(book: Workbook, results: Results) -> None:
    sheet = Sheet(book, "Assumptions", [30, 11, 9, 36, 11, 36, 9, 36])
    funding = results.funding
    if funding:
        keys = (
            "label",
            "unit_cost",
            "price_year",
            "cost_source",
            "coverage",
            "coverage_source",
            "effect",
            "effect_source",
        )
        sheet.table(
            [
                "Programme",
                "Unit cost",
                "Price year",
                "Its source",
                "Coverage today",
                "Its source",
                "Effect",
                "Its source",
            ],
            ([row[key] for key in keys] for row in funding.programmes.values()),
            lambda _, column: {1: "#,##0.00", 2: "0"}.get(column, SHARE),
        )
    answers = funding.answers if funding else (results.allocation or {}).get("optimum", {})
    sheet.heading("Assumptions")
    sheet.paragraphs(
        [
            *answers.get("assumptions", ()),
            *results.posterior.assumptions,
            *results.manifest["assumptions"],
            *results.opening_cautions,
        ],
        5,
    )
    sheet.heading("Sources")
    sheet.paragraphs(
        dict.fromkeys(filter(None, [*results.posterior.fit["source"], *results.study["sources"]])),
        5,
    )


def _misses(sheet: Sheet, missed: pd.DataFrame) -> None:
    rows = [
        [f"{row.title} ({wording.when(row)})", row.observed, row.median, row.residual, row.unit]
        for row in missed.itertuples()
    ]

    def number_format(values: Sequence[object], column: int) -> str:
        if column == 3:
            return "+0.0;-0.0"
        return "0.00%" if str(values[-1]).startswith("share") else COUNT

    sheet.heading("Where the fit misses")
    sheet.table(["Measure", "Observed", "Model", "Standard errors", "Unit"], rows, number_format)
