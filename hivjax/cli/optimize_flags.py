"""The flags of `hivjax optimize`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from hivjax.errors import InputError


def _repeated(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=f"{text} Repeats.")


def _with_programmes(name: str) -> str:
    """Refuse a run that has nothing to plan, before any missing flag is asked for."""
    if Path(name).is_dir():
        from hivjax.study.folder import read_manifest

        manifest = read_manifest(Path(name))
        if manifest.get("programmes") == [] and not manifest["study"].get("funding"):
            raise InputError(
                f"{name} was fitted with {manifest['study']['model']}, which has no programmes to "
                "spend on, so there is nothing to optimise. For cascade, add the [funding] section "
                "that `hivjax init --country` writes. Or compare scenarios with `hivjax sweep`."
            )
    return name


ModelOrRun = Annotated[
    str,
    typer.Argument(
        metavar="MODEL|DIR",
        help="A model's name or .py file, or a calibrated run.",
        callback=_with_programmes,
    ),
]
Texts = list[str] | None

Total = Annotated[
    str | None,
    typer.Option(
        metavar="CAP", help="The most over all the years, such as 150m, or 70% of today's."
    ),
]
Yearly = Annotated[Texts, _repeated("[DATE=]CAP", "A cap on each year's cost, from a date on.")]
Relative = Annotated[
    bool, typer.Option("--relative", help="Budgets are multiples of the status quo's cost.")
]
UnitCosts = Annotated[
    Texts,
    _repeated(
        "[PROGRAMME=]COST",
        "The cost of a person-year, or one for each group; 1 by default. "
        "If programmes are named, only they are planned.",
    ),
]
StartCosts = Annotated[Texts, _repeated("[PROGRAMME=]COST", "The cost of a person who starts.")]
Ceilings = Annotated[
    Texts, _repeated("[PROGRAMME=]SHARE", "The coverage towards which starts get ever dearer.")
]
Discount = Annotated[
    str, typer.Option(metavar="SHARE", help="The yearly discount rate of costs, such as 3%.")
]

Terms = Annotated[
    Texts,
    _repeated(
        "NAME[=WEIGHT]",
        "For a country, dalys (the default), infections or deaths. For rates, infections (the "
        "default), deaths, prevalence, life_years_lost, or any other output.",
    ),
]
TermDiscount = Annotated[float, typer.Option(help="The yearly discount rate of the objective.")]
Tail = Annotated[float, typer.Option(help="Minimise the mean of this worst share of draws (CVaR).")]

MaxRate = Annotated[float, typer.Option(help="The highest rate that a plan may set.")]
Periods = Annotated[int, typer.Option(help="Let rates differ between this many equal periods.")]
Dates = Annotated[list[float] | None, _repeated("DATE", "Let rates change at this date.")]
Ranges = Annotated[
    Texts, _repeated("NAME=LOW,HIGH", "The range of a rate, or of a programme's money a year.")
]
Floors = Annotated[
    Texts, _repeated("[GROUP=]SHARE", "The least final coverage of a group, or of every group.")
]
Gap = Annotated[
    float | None, typer.Option(help="The most by which groups' final coverage may differ.")
]
NoneWorse = Annotated[
    bool, typer.Option("--no-group-worse-off", help="Let no group's expected deaths rise.")
]
Targets = Annotated[
    Texts,
    _repeated(
        "TARGET",
        "Such as 'art_coverage>=0.95', or 'incidence<=0.5x@2035' for half its starting level "
        "by 2035, or for a country 95-95-95@2030. With no budget, find the least that reaches it.",
    ),
]

Years = Annotated[float | None, typer.Option(help="How many years the plan runs.")]
Donor = Annotated[
    str | None, typer.Option(help="A country's budget is of this donor's money alone: pepfar.")
]
Protected = Annotated[
    Texts, _repeated("PROGRAMME", "Protect these in place of the study's choice, or `none`.")
]
MaxChange = Annotated[
    str | None,
    typer.Option(metavar="SHARE", help="By which a programme's money may change a year."),
]
ProgrammeKeys = Annotated[
    Texts, _repeated("NAME.KEY=VALUE", "Any key of a country's programme: testing.people=4m.")
]
Past = Annotated[
    Texts,
    _repeated("NAME=MONEY@YEAR[:MONTHS]", "What has already happened: circumcision=35%@2025."),
]
Payers = Annotated[
    Texts,
    _repeated("NAME[@YEAR]=MONEY", "A payer's money a year, or such as 80% of what it pays today."),
]
PayerGrowth = Annotated[Texts, _repeated("NAME=RATE", "Its growth a year, such as pepfar=-20%.")]
MayFund = Annotated[Texts, _repeated("NAME=PROGRAMME,...", "The only ones that a payer funds.")]
RequestPayer = Annotated[
    str | None, typer.Option(metavar="NAME", help="The payer to whom a request is made.")
]
Above = Annotated[
    str | None,
    typer.Option(metavar="SHARE", help="Rank additions to a country's plan, up to 10% or 50m."),
]
MayCut = Annotated[
    bool, typer.Option("--may-cut", help="With --target, also cut what does not serve it.")
]
AnyMove = Annotated[
    bool, typer.Option("--any-move", help="Let a country's plan swing, for however small a gain.")
]
Robustness = Annotated[
    bool, typer.Option("--robustness", help="Say which advice survives other assumptions.")
]
Optimiser = Annotated[
    str | None,
    typer.Option(metavar="optax|slsqp", help="For a country's plan. SLSQP is the cross-check."),
]
Marginal = Annotated[
    bool, typer.Option("--marginal", help="Rank programmes by cost per DALY, and price new ones.")
]

Rules = Annotated[bool, typer.Option("--rules", help="Compare with simple rules at equal cost.")]
Budgets = Annotated[
    int | None, typer.Option(metavar="N", help="Also solve for N budgets, small to large.")
]
Variants = Annotated[
    bool, typer.Option("--cost-variants", help="Show how far assumed costs move the answer.")
]
Evpi = Annotated[
    bool, typer.Option("--evpi", help="Give the expected value of perfect information.")
]

Since = Annotated[
    float | None,
    typer.Option("--from", help="Begin the plan at this date; an early one looks back."),
]
Anchored = Annotated[
    bool, typer.Option("--anchored", help="Let a plan multiply each draw's own rates.")
]
Draws = Annotated[
    int, typer.Option(help="Posterior draws of a run. At most 32 plan; the rest judge.")
]
Starts = Annotated[int, typer.Option(help="From how many plans the search sets out.")]
Table = Annotated[Path | None, typer.Option(help="Write the plan to this .csv or .xlsx file.")]
Plot = Annotated[Path | None, typer.Option(help="Draw to this PNG, SVG or PDF file.")]
