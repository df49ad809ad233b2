"""How far a fit can be trusted: convergence, predictive checks and identifiability.

This is the one place that knows both generations of ArviZ.
"""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from hivjax import _runtime
from hivjax.data import Observation
from hivjax.inference.likelihood import ErrorModel
from hivjax.inference.observation import describe, stratum_text

MAX_RHAT = 1.01
# Of the bulk, and of the tails, on which the ends of an interval rest (Vehtari et al. 2021).
MIN_ESS = 400
# What a chain that never moved is given, since its own R-hat is not a number.
STUCK_RHAT = 99.0
# A fitted row is badly missed beyond this residual. Among many rows it takes more: so much that
# chance alone would carry any of them that far in only this share of fits.
BAD_MISS = 3.0
FALSE_ALARMS = 0.05
MISSES_LISTED = 3
QUANTILES = (0.025, 0.5, 0.975)
# Thresholds for putting a number into words.
WELL_LEARNT = 0.5
HARDLY_LEARNT = 0.15
STRONG_PULL = 0.5
TRADE_OFF = 0.6


@dataclass(frozen=True)
class Diagnostics:
    """How a posterior was drawn, and what stands against trusting it.

    Attributes:
        draws: In each chain.
        max_rhat, min_ess_bulk, min_ess_tail, divergences: None unless the method is "nuts".
        solver_error: The largest relative gap from a finer solve, in a sample of the draws.
        dropped: Draws left out because the model cannot be solved there, or, in a large model's
            quick fit, because they found no place on the posterior's ridge.
        restarts: How often sampling began again with shorter steps, after a divergence.
        other_mode: A sentence, if the posterior has or may have a mode that the draws miss.
    """

    method: str
    chains: int
    draws: int
    max_rhat: float | None = None
    min_ess_bulk: float | None = None
    min_ess_tail: float | None = None
    divergences: int | None = None
    solver_error: float = 0.0
    dropped: int = 0
    restarts: int = 0
    other_mode: str | None = None

    @property
    def approximate(self) -> bool:
        return self.method == "laplace"

    @property
    def converged(self) -> bool:
        """By NUTS: R-hat at most 1.01, both ESS at least 400, and no divergence or missed mode."""
        return self.warning is None

    @property
    def warning(self) -> str | None:
        """What a reader must be told before any result, if anything."""
        if self.method == "prior":
            return "These are draws from the priors alone. No data have been fitted."
        if self.max_rhat is None or self.min_ess_bulk is None:
            return (
                "This is a quick, approximate fit (Laplace's method), and its intervals may be "
                "wrong. Fit with NUTS before deciding anything."
            ) + (f" {self.other_mode}" if self.other_mode else "")
        tail = self.min_ess_tail or 0.0
        faults = {
            f"R-hat is {self.max_rhat:.3f}, above {MAX_RHAT}": self.max_rhat > MAX_RHAT,
            f"bulk ESS is {self.min_ess_bulk:.0f}, below {MIN_ESS}": self.min_ess_bulk < MIN_ESS,
            f"tail ESS is {tail:.0f}, below {MIN_ESS}": tail < MIN_ESS,
            f"{self.divergences} of the draws diverged": self.divergences,
        }
        found = [fault for fault, present in faults.items() if present]
        if not (found or self.other_mode):
            return None
        advice = self.other_mode or (
            "Take more draws or another seed, or look for data that contradict each other."
        )
        reasons = f": {'; '.join(found)}" if found else ""
        return f"The calibration has not converged{reasons}. Do not rely on its results. {advice}"

    def to_dict(self) -> dict[str, Any]:
        verdict = {name: getattr(self, name) for name in ("converged", "approximate", "warning")}
        return verdict | asdict(self)


def mixing(draws: np.ndarray) -> dict[str, np.ndarray]:
    """Rank-normalised split R-hat and effective sample sizes, of an array of (chain, draw, ...)."""
    data = xr.Dataset({"x": (("chain", "draw", "element"), draws)})
    with _arviz() as az:
        rhat = az.rhat(data)["x"].values
        bulk = az.ess(data, method="bulk")["x"].values
        tail = az.ess(data, method="tail", prob=(0.05, 0.95))["x"].values
    stuck = ~np.isfinite(rhat)
    rhat = np.where(stuck, STUCK_RHAT, rhat)
    return {"rhat": rhat, "ess_bulk": np.nan_to_num(bulk), "ess_tail": np.nan_to_num(tail)}


def has_mixed(draws: np.ndarray) -> bool:
    found = mixing(draws)
    least_ess = min(found["ess_bulk"].min(), found["ess_tail"].min())
    return bool(found["rhat"].max() <= MAX_RHAT and least_ess >= MIN_ESS)


def leave_one_out(pointwise: np.ndarray) -> tuple[dict[str, float], np.ndarray]:
    """PSIS-LOO from log likelihoods of (chain, draw, row): its totals, and each row's Pareto k."""
    table = xr.Dataset({"y": (("chain", "draw", "row"), pointwise)})
    with _arviz() as az:
        if az.__version__.startswith("0."):
            data = az.InferenceData(posterior=table, log_likelihood=table)
            found = az.loo(data, pointwise=True, reff=1.0)
            elpd = found.elpd_loo
            effective = found.p_loo
        else:
            data = xr.DataTree.from_dict({"posterior": table, "log_likelihood": table})
            found = az.loo(data, pointwise=True, reff=1.0)
            elpd = found.elpd
            effective = found.p
    totals = {"elpd": elpd, "se": found.se, "effective_parameters": effective}
    return {name: float(value) for name, value in totals.items()}, np.asarray(found.pareto_k)


@contextmanager
def _arviz() -> Iterator[ModuleType]:
    """ArviZ without its warnings, whose causes we report in our own words."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield _runtime.import_arviz()


def fit_table(
    rows: Sequence[Observation],
    errors: Sequence[ErrorModel],
    expected: np.ndarray,
    predicted: np.ndarray,
    nuisance: Mapping[str, np.ndarray],
) -> pd.DataFrame:
    """A row for each observation, beside the model's value and what a repeat of it might find.

    Args:
        expected, predicted: Of (draw, row): the model's value, and a repeat with its error.
    """
    typical = {name: float(np.median(draws)) for name, draws in nuisance.items()}
    table = []
    for row, error, modelled, repeats in zip(rows, errors, expected.T, predicted.T, strict=True):
        lower, median, upper = np.quantile(modelled, QUANTILES)
        low, centre, high = np.quantile(repeats, QUANTILES)
        residual = error.residual(median, typical)
        se = error.se
        z = (median - row.value) / error.se
        # Clinics and counts scatter far more than their size implies, by an amount that is fitted.
        if row.kind in ("antenatal", "count") and high > low:
            se = np.std(repeats)
            z = (centre - row.value) / np.std(repeats)
        elif (error.fitted or error.bias in nuisance) and not row.bound:
            se = error.slope * error.total_sd(typical)
            z = residual
        table.append(
            {
                **{name: getattr(row, name) for name in ("year", "indicator", "sex", "residence")},
                **{name: getattr(row, name) or "" for name in ("age_group", "site", "bound")},
                "kind": row.kind if row.use == "fit" else "check",
                "use": row.use,
                "measured_by": row.kind,
                "observed": row.value,
                "se": se,
                "median": median,
                "lower": lower,
                "upper": upper,
                "predicted_lower": low,
                "predicted_upper": high,
                "z": z,
                "pareto_k": np.nan,
                "source": row.source,
                "residual": residual,
                "stratum": stratum_text(row.stratum),
            }
        )
    return pd.DataFrame(table).rename_axis("row")


def badly_missed(fit: pd.DataFrame, name: Callable[[Any], str] = describe) -> str | None:
    """A warning that names the fitted rows which the model lies far from, if there are any."""
    rows = fit[fit["use"] == "fit"]
    sizes = rows.get("residual", rows["z"]).abs()  # Older files have only z.
    limit = max(BAD_MISS, -ndtri(FALSE_ALARMS / 2 / len(rows)))
    missed = rows.loc[sizes[sizes > limit].sort_values(ascending=False).index]
    if missed.empty:
        return None

    def figure(value: float) -> str:
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"

    worst = "; ".join(
        f"{name(r)} is {figure(r.observed)} in the data and {figure(r.median)} in the model"
        for r in missed.head(MISSES_LISTED).itertuples()
    )
    if len(missed) > MISSES_LISTED:
        worst += "; and others"
    return (
        f"The fit badly misses {len(missed)} of {len(rows)} fitted rows, by more than {limit:.1f} "
        f"standard errors: {worst}. Such a row can "
        "distort the whole fit. Check its date, unit and error, and that the model can reach it."
    )


def elements(draws: xr.Dataset) -> pd.DataFrame:
    """A row for each draw, and a column for each number, named like `tau.urban_women`."""
    columns: dict[str, np.ndarray] = {}
    for name, values in draws.items():
        labels = itertools.product(*(values[axis].values for axis in values.dims[2:]))
        flat = values.values.reshape(values.sizes["chain"] * values.sizes["draw"], -1)
        columns |= {".".join((str(name), *parts)): flat[:, i] for i, parts in enumerate(labels)}
    return pd.DataFrame(columns)


def parameter_table(
    posterior: xr.Dataset, prior: xr.Dataset, log_prior: np.ndarray
) -> pd.DataFrame:
    """Prior beside posterior.

    `narrowing` is the share of the prior's spread that the data removed. `prior_pull` is the
    derivative of the posterior mean with respect to a power on the prior, in posterior standard
    deviations: the covariance of the parameter with the log prior.
    """
    after = elements(posterior)
    before = elements(prior)
    table = {
        f"{prefix}{name}": draws.quantile(quantile)
        for prefix, draws in (("", after), ("prior_", before))
        for name, quantile in (("median", 0.5), ("lower", QUANTILES[0]), ("upper", QUANTILES[2]))
    }
    after, before = _comparable(after, before)
    table["narrowing"] = 1 - _spread(after) / _spread(before)
    standardised = ((after - after.mean()) / after.std()).fillna(0.0)
    table["prior_pull"] = standardised.mul(log_prior - log_prior.mean(), axis=0).mean()
    return pd.DataFrame(table).rename_axis("parameter")


def findings(table: pd.DataFrame, posterior: xr.Dataset, prior: xr.Dataset) -> list[str]:
    """`parameter_table` in plain words, with the pairs that can stand in for each other."""
    after, before = (draws.corr(method="spearman") for draws in map(elements, (posterior, prior)))
    pairs = [
        f"{one} from {other} (correlation {after[one][other]:+.2f})"
        for one, other in itertools.combinations(table.index, 2)
        if abs(after[one][other]) > TRADE_OFF > abs(before[one][other])
    ]
    # With many parameters the log prior varies so much that a few draws give each a pull by chance.
    chance = 3.5 * np.sqrt(len(table) / 2 / (posterior.sizes["chain"] * posterior.sizes["draw"]))
    wordings = {
        "The data at least halve the uncertainty in {}.": table["narrowing"] >= WELL_LEARNT,
        "The data say almost nothing about the spread of {}. The priors decide it.": (
            table["narrowing"] < HARDLY_LEARNT
        ),
        "Prior and data pull apart on {}. A firmer or looser prior would move the estimate.": (
            table["prior_pull"].abs() > max(STRONG_PULL, chance)
        ),
    }
    sentences = [
        wording.format(_listing(chosen)) for wording, chosen in wordings.items() if chosen.any()
    ]
    if pairs:
        sentences.append(
            f"The data cannot tell {'; '.join(pairs)}. A change in one is offset by the other."
        )
    return sentences


def _listing(chosen: pd.Series) -> str:
    """The chosen names, with a parameter named once if all its parts are chosen."""
    wholes = chosen.index.str.partition(".").get_level_values(0)
    complete = chosen.groupby(wholes).transform("all")
    return ", ".join(dict.fromkeys(np.where(complete, wholes, chosen.index)[chosen]))


def _comparable(after: pd.DataFrame, before: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Both on the log scale wherever a parameter is positive, so that spreads are relative."""
    positive = [name for name in after if min(after[name].min(), before[name].min()) > 0]
    after, before = (t.assign(**{k: np.log(t[k]) for k in positive}) for t in (after, before))
    return after, before


def _spread(draws: pd.DataFrame) -> pd.Series:
    return draws.quantile(0.9) - draws.quantile(0.1)
