"""`hivjax optimize`: where a budget does most good, and a planner's further questions."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from hivjax import files, limits
from hivjax.cli import console, funding, options
from hivjax.cli import optimize_flags as flags
from hivjax.errors import InputError, unknown_name

if TYPE_CHECKING:
    from hivjax.allocation import Allocation, Bounds, Budget, Cost, Objective, Target
    from hivjax.core import Ensemble, Model


def command(
    context: typer.Context,
    model: flags.ModelOrRun,
    years: flags.Years = None,
    budget: flags.Total = None,
    yearly_budget: flags.Yearly = None,
    relative: flags.Relative = False,
    unit_cost: flags.UnitCosts = None,
    start_cost: flags.StartCosts = None,
    ceiling: flags.Ceilings = None,
    discount: flags.Discount = "0",
    max_rate: flags.MaxRate = 1.0,
    objective: flags.Terms = None,
    objective_discount: flags.TermDiscount = 0.0,
    tail: flags.Tail = 1.0,
    periods: flags.Periods = 1,
    change_at: flags.Dates = None,
    bound: flags.Ranges = None,
    coverage_floor: flags.Floors = None,
    coverage_gap: flags.Gap = None,
    no_group_worse_off: flags.NoneWorse = False,
    target: flags.Targets = None,
    donor: flags.Donor = None,
    protect: flags.Protected = None,
    max_change: flags.MaxChange = None,
    programme: flags.ProgrammeKeys = None,
    past: flags.Past = None,
    payer: flags.Payers = None,
    payer_growth: flags.PayerGrowth = None,
    may_fund: flags.MayFund = None,
    request_payer: flags.RequestPayer = None,
    above: flags.Above = None,
    may_cut: flags.MayCut = False,
    any_move: flags.AnyMove = False,
    robustness: flags.Robustness = False,
    marginal: flags.Marginal = False,
    rules: flags.Rules = False,
    frontier: flags.Budgets = None,
    cost_variants: flags.Variants = False,
    evpi: flags.Evpi = False,
    since: flags.Since = None,
    anchored: flags.Anchored = False,
    draws: flags.Draws = 200,
    starts: flags.Starts = 6,
    seed: options.Seed = 0,
    solver: options.Solver = None,
    optimiser: flags.Optimiser = None,
    device: options.Device = "cpu",
    preset: options.Preset = None,
    settings: options.Settings = None,
    own_model: options.FittedModel = None,
    out: flags.Table = None,
    plot: flags.Plot = None,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
) -> None:
    """Find the best use of a budget, or the least money for a target.

    For a country's run it plans each programme's money, and a flag that is left out comes from
    the study. A 30% cut from 2027 is: --relative --yearly-budget 2027=0.7
    """
    given = options.typed(context, locals())
    _check_outputs(out, plot, overwrite)
    options.work_on(device)
    if funding.is_funded(model):
        with console.warnings_last():
            return funding.optimize(given)
    if len(Path(model).parts) > 1 and ".py" not in model and not Path(model).exists():
        raise InputError(f"There is no run folder at {model}. Check the path.")
    for name in sorted(funding.OWN & given.keys()):
        raise InputError(f"{options.flag(name)} needs a run whose study has a [funding] section.")
    if years is None:
        raise InputError("Give --years, to say how long the plan runs.")
    funded = budget is not None or bool(yearly_budget)
    _check_questions(funded, bool(target), rules or cost_variants or evpi, frontier)
    equity = _equity(coverage_floor, coverage_gap, no_group_worse_off)
    statement: dict[str, Any] = {
        "budget": _budget(budget, yearly_budget, relative),
        "objective": _objective(objective, objective_discount, tail),
        "constraints": [*_bounds(bound), *equity, *map(_target, target or ())],
        "periods": _periods(periods, change_at),
        "solver": solver or "fixed",
    }
    subject = options.chosen_subject(model, preset, settings, draws, own_model, since)
    statement |= {"unit_cost": _costs(subject, unit_cost, start_cost, ceiling), "years": years}
    statement |= {
        "discount": options.read("--discount", "share", discount),
        "max_rate": max_rate,
        "anchored": anchored,
    }
    asked = {
        "value_of_information": evpi,
        "rules": rules,
        "price_of_equity": funded and bool(equity),
        "cost_variants": cost_variants,
    }
    best, answers = _answer(subject, statement | {"starts": starts, "seed": seed}, asked, frontier)
    _write(best, answers, out, plot)
    return _print(best, answers, json)


def _answer(
    subject: Model | Ensemble,
    statement: dict[str, Any],
    asked: dict[str, bool],
    budgets: int | None,
) -> tuple[Allocation, dict[str, Any]]:
    """The plan, and the answer of each method of `Problem` that is asked for."""
    from hivjax.allocation import Problem

    with console.progress() as progress:
        problem = Problem(subject, **statement, progress=progress)
        best = problem.solve() if statement["budget"] else problem.least_budget()
        answers = {name: getattr(problem, name)() for name, wanted in asked.items() if wanted}
        return best, answers | ({"frontier": problem.frontier(budgets)} if budgets else {})


def _write(best: Allocation, answers: dict[str, Any], out: Path | None, plot: Path | None) -> None:
    if out:
        files.write_table(out, best.to_pandas())
    if plot:
        from hivjax import plotting

        plotting.save(answers.get("frontier", best).plot(), plot)
    for path in filter(None, (out, plot)):
        files.write_warnings(path, best.warnings)


def _print(best: Allocation, answers: dict[str, Any], json: bool) -> None:
    if json:
        content = best.to_dict()
        console.print_json(content["plan"] | content | {k: v.to_dict() for k, v in answers.items()})
        return
    print(best)
    for name, answer in answers.items():
        print(f"\n{name.replace('_', ' ').capitalize()}\n{answer}")


def _check_questions(funded: bool, targeted: bool, comparing: bool, frontier: int | None) -> None:
    if not funded and not targeted:
        raise InputError("Give --budget or --yearly-budget, or a --target to reach at least cost.")
    if not funded and comparing:
        raise InputError("--rules, --cost-variants and --evpi need a budget. Give --budget.")
    if frontier is not None:
        limits.count("--frontier", frontier, 2)


def _check_outputs(out: Path | None, plot: Path | None, overwrite: bool) -> None:
    files.check_table(out, overwrite)
    if plot:
        from hivjax.plotting import FORMATS

        if plot.suffix.lower() not in FORMATS:
            raise unknown_name("figure format", plot.suffix, FORMATS)
        files.refuse_to_overwrite(plot, overwrite)


def _budget(total: str | None, yearly: flags.Texts, relative: bool) -> Budget | None:
    from hivjax.allocation import Budget
    from hivjax.data.parsing.units import unit_of

    texts = options.yearly_budgets(yearly)
    if total is None and not texts:
        return None
    stated = {unit_of(text) for text in (total, *texts.values())} - {None}
    if len(stated) > 1 or (relative and stated == {"money"}):
        raise InputError("Give every budget as money, or every one as a multiple of today's.")
    caps = {date: options.read("--yearly-budget", "budget", text) for date, text in texts.items()}
    by_date = {_number("--yearly-budget", date): cap for date, cap in caps.items() if date}
    return Budget(
        None if total is None else options.read("--budget", "budget", total),
        yearly=caps.get("", by_date or None),
        relative=relative or stated == {"multiple"},
    )


def _costs(
    subject: Model | Ensemble, unit: flags.Texts, start: flags.Texts, ceiling: flags.Texts
) -> dict[str, Cost]:
    from hivjax.allocation import Cost
    from hivjax.core.simulation import base_model

    flags = {"--unit-cost": unit, "--start-cost": start, "--ceiling": ceiling}
    units, starts, ceilings = given = [
        options.named_numbers(flag, values) for flag, values in flags.items()
    ]
    known = {programme.name: programme for programme in base_model(subject).programmes}
    for name in (name for values in given for name in values if name and name not in known):
        raise unknown_name("programme", name, known)
    costs = {}
    for name, programme in known.items():
        if units and "" not in units and name not in units | starts:
            continue
        price = units.get(name, units.get(""))
        start_price = starts.get(name, starts.get(""))
        price = 1.0 if price is None and start_price is None else price or 0.0
        if not programme.person_years:  # Its unit is a start.
            own = name in units and name not in starts
            if own or start_price is None:
                start_price = price
            price = 0.0
        limit = ceilings.get(name, ceilings.get("") if programme.coverage else None)
        costs[name] = Cost(per_year=price, per_start=start_price or 0.0, ceiling=limit)
    return costs


def _objective(terms: flags.Texts, discount: float, tail: float) -> Objective:
    from hivjax.allocation.objective import as_objective

    given = [term if "=" in term else f"{term}=1" for term in terms or ["infections"]]
    return as_objective(options.named_numbers("--objective", given), discount=discount, tail=tail)


def _periods(count: int, dates: list[float] | None) -> int | list[float]:
    if dates and count != 1:
        raise InputError("--periods and --change-at both divide the plan. Give only one.")
    return sorted(dates) if dates else count


def _equity(floors: flags.Texts, gap: float | None, no_group_worse_off: bool) -> list[Any]:
    from hivjax.allocation import CoverageFloor, CoverageGap, NoGroupWorseOff

    shares = options.named_numbers("--coverage-floor", floors)
    return [
        *(CoverageFloor(share, groups=group or None) for group, share in shares.items()),
        *([] if gap is None else [CoverageGap(gap)]),
        *([NoGroupWorseOff()] if no_group_worse_off else []),
    ]


def _bounds(given: flags.Texts) -> list[Bounds]:
    from hivjax.allocation import Bounds

    ranges = options.parse_settings(given, "--bound")
    for name, ends in ranges.items():
        if not isinstance(ends, list) or len(ends) != 2:
            raise InputError(f"--bound needs two numbers, as in {name}=0,0.5.")
    return [Bounds(name, low=low, high=high) for name, (low, high) in ranges.items()]


def _target(text: str) -> Target:
    from hivjax.allocation import Target
    from hivjax.data.parsing.targets import read_target

    written = read_target(text)
    if not written or written.is_percent:
        raise InputError(
            f"Cannot read --target '{text}'. Write it, in quotes, like 'art_coverage>=0.95' "
            "or 'incidence<=0.5x@2035'."
        )
    side = {"at_most" if written.is_ceiling else "at_least": written.level}
    return Target(written.name, **side, by=written.date, relative=written.is_multiple)


def _number(flag: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag} has '{text}' where it needs a number.") from None
