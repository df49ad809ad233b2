"""The `[funding]` section: checking it before a fit, and answering its questions after one."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hivjax import limits
from hivjax.core import Model, Progress
from hivjax.core.backend.compile import QUICKLY
from hivjax.core.services import ServiceModel
from hivjax.errors import InputError
from hivjax.funding import Planner, checks, portfolio, targets
from hivjax.funding.decision import TODAYS_BUDGET
from hivjax.funding.settings import Settings
from hivjax.json_types import Json
from hivjax.report.funding import MAIN_CUT
from hivjax.section import Mistake, refuse


def mistakes(settings: Settings, model: Model) -> Iterator[Mistake]:
    """Whatever can be known to be wrong without a solve."""
    if not isinstance(model, ServiceModel):
        yield Mistake(
            (),
            f"{type(model).__name__} has no services to fund. Remove every [funding...] section, "
            "or use the model cascade.",
        )
        return
    yield from checks.mistakes(settings)
    yield from portfolio.mistakes(model, settings.programmes)
    if settings.start <= model.start:
        yield Mistake(("start",), f"the model begins in {model.start:g}. Start later.")
    for at, goal in enumerate(settings.targets[: limits.QUESTIONS]):
        try:
            for target in targets.parsed(goal, settings):
                portfolio.group_weights(model, [target.groups] if target.groups else [])
        except InputError as error:
            yield Mistake(("targets", at), str(error))


def doubts(settings: Settings, model: Model) -> Iterator[str]:
    """Settings that can hold, but probably do not do what their author meant."""
    yield from checks.doubts(settings)
    if isinstance(model, ServiceModel):
        yield from portfolio.doubts(model, settings.programmes)


def refuse_programmes_for_nobody(settings: Settings, model: Model) -> None:
    """Those whose groups could not use their service, even with people in every compartment."""
    assert isinstance(model, ServiceModel)

    def eligible() -> dict[str, Array]:
        everybody = jax.tree.map(jnp.ones_like, model.first_state())
        t = jnp.asarray(float(settings.start))
        return model.at(t).eligible_for(t, everybody)

    by_service = jax.jit(eligible, compiler_options=QUICKLY)()
    refuse(
        Mistake(("programmes", name, "groups"), portfolio.reaches_nobody(one))
        for name, one in settings.programmes.items()
        if not portfolio.group_weights(model, one.groups) @ np.asarray(by_service[one.service])
    )


def answers(planner: Planner, progress: Progress) -> Json:
    """The plan and the answer to each question, as JSON. Only the plan must exist."""
    settings = Settings.of(planner.settings)

    def cut_by(share: float) -> Json:
        def report(task: str, done: float) -> None:
            progress(f"A cut of {share:.0%}: {task.lower()}", done)

        cut: Json = TODAYS_BUDGET | {"budget": 1 - share}
        return priced(planner.replace(report, **cut), settings.robustness and share == main_cut)

    main_cut = min(settings.cuts, key=lambda share: abs(share - MAIN_CUT), default=None)
    found = {
        "optimum": priced(planner, settings.robustness),
        "worth_checking": planner.worth_checking(),
        "cuts": [{"cut": share, **_or_refusal(cut_by, share)} for share in settings.cuts],
        **at_the_margin(planner),
        "targets": [
            {"name": goal, **_or_refusal(lambda goal: planner.least_budget(goal).to_dict(), goal)}
            for goal in settings.targets
        ],
        "what_if": [
            {"name": name, **_or_refusal(lambda c: planner.what_if(*c).to_dict(), changes)}
            for name, changes in settings.model_dump()["what_if"].items()
        ],
        **described(planner),
    }
    if settings.above:
        found["above_budget"] = planner.above(planner.settings["above"])
    if settings.cost_variants:
        found["cost_variants"] = planner.cost_variants().to_dict("records")
    return found


def priced(planner: Planner, with_robustness: bool = False) -> Json:
    """The best plan, with the price of each limit and the cost of any cut."""
    found = planner.solve().to_dict()
    found |= {"limits": planner.price_of_limits(), "cost_of_cut": planner.cost_of_cut()}
    if with_robustness:
        found["robustness"] = planner.robustness()
    return found


def at_the_margin(planner: Planner) -> Json:
    table = planner.marginal()
    rows = table.astype(object).where(table.notna(), None).to_dict("records")
    return {"marginal": rows, "entry_prices": planner.entry_prices()}


def described(planner: Planner) -> Json:
    return {"programmes": planner.programmes, "assumptions": planner.assumptions}


def _or_refusal(question: Callable[[Any], Json], argument: Any) -> Json:
    try:
        return {"refused": None, **question(argument)}
    except InputError as refusal:
        return {"refused": str(refusal)}
