"""One HTML page that needs no other file and no network."""

import base64
import io
import math
import re

import jinja2
import matplotlib
from matplotlib.figure import Figure

from hivjax import plotting
from hivjax.inference.diagnostics import badly_missed
from hivjax.report import (
    comparison,
    country,
    country_figures,
    figures,
    funding_figures,
    futures,
    wording,
)
from hivjax.report.misses import MISS
from hivjax.report.plan_view import view_of_plan
from hivjax.report.rates import price_of_no_group_worse_off, who_loses
from hivjax.report.results import Results, spending
from hivjax.report.summary import findings
from hivjax.text import words

# Above this Pareto k, leave-one-out's estimate for a row is not reliable.
INFLUENTIAL = 0.7
LONGEST_TABLE = 300
_IN_ERRORS = re.compile(r", by more than [\d.]+ standard errors")


def templates(*packages: str) -> jinja2.Environment:
    """The report's templates after those of `packages`, with the filters that need no results."""
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader(list(map(jinja2.PackageLoader, (*packages, "hivjax.report")))),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "number": wording.number,
        "people": wording.people,
        "percent": wording.percent,
        "interval": wording.interval,
        "date": wording.date,
        "in_date": wording.in_date,
        "listing": wording.listing,
        "lower_first": wording.lower,
        "upper_first": wording.upper,
        "negated": wording.negated,
        "more_or_fewer": wording.more_or_fewer,
        "compact": lambda value: plotting.compact(float(f"{round(value):.3g}")),
        "plan_name": wording.plan_name,
        "rate": wording.rate,
        "words": words,
        "years": wording.years,
        "embedded": embedded,
    }
    environment.globals |= {"futures": futures, "briefly": _briefly}
    environment.tests["known"] = lambda value: value is not None and not math.isnan(value)
    return environment


def _briefly(count: float) -> str:
    """Such as "37k", for the ends of an interval in a narrow column."""
    return plotting.compact(float(f"{count:.2g}"))


def page(results: Results) -> str:
    environment = templates()
    environment.filters |= {
        "label": results.heading,
        "losers": results.losers,
        "funds": lambda amount: results.funding and results.funding.money(amount),
        "rule_name": results.rule_name,
        "title_of": lambda output: results.label(output).title,
        "money": results.money,
    }
    environment.globals |= {
        "results": results,
        "figures": figures,
        "country": country.Country(results) if results.is_of_country else None,
        "country_figures": country_figures,
        "everybody": country.EVERYBODY,
        "cascade": country.CASCADE,
        "of_all": country.OF_ALL,
        "different": comparison.DIFFERENT,
        "funding": results.funding,
        "funding_figures": funding_figures,
        "spending": spending,
        "when": wording.when,
        "who_loses": who_loses,
        "price_of_no_group_worse_off": price_of_no_group_worse_off,
    }
    fit = results.posterior.fit
    plan = view_of_plan(results)
    return environment.get_template("report.html").render(
        manifest=results.manifest,
        posterior=results.posterior,
        diagnostics=results.posterior.diagnostics,
        projection=results.projection,
        answers=results.allocation,
        alerts=plain_alerts(results),
        brief=plan and plan.brief(),
        assumptions=plan.assumptions() if plan else [],
        findings=findings(results),
        fit=fit,
        influential=int((fit["pareto_k"] > INFLUENTIAL).sum()),
        sources=list(dict.fromkeys(filter(None, fit["source"]))),
        miss=MISS,
        longest_table=LONGEST_TABLE,
    )


def plain_alerts(results: Results) -> list[str]:
    """The run's, with surveys by name, and with the sampler's own terms left to the appendix."""
    fit = results.posterior.fit
    found = results.posterior.diagnostics
    plain = {
        "nuts": "The fit has not converged, so these figures and their intervals may be wrong. "
        "Do not act on them until a modeller has seen the technical appendix.",
        "laplace": "This is a quick, approximate fit, and its intervals may be wrong. Run the full "
        "fit before deciding anything.",
    }
    said = {
        found.warning: plain.get(found.method),
        badly_missed(fit): _IN_ERRORS.sub("", badly_missed(fit, country.describe) or ""),
    }
    return [said.get(text) or text for text in results.alerts]


def embedded(figure: Figure) -> str:
    """A figure as an address. Inside an image, nothing in an SVG can run."""
    image = io.BytesIO()
    if engine := figure.get_layout_engine():  # Left to savefig, it would draw the figure twice.
        engine.execute(figure)
        figure.set_layout_engine(None)
    with matplotlib.rc_context({"svg.hashsalt": "hivjax"}):
        figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
