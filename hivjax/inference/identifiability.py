"""What the data taught about each parameter, and what they cannot tell apart."""

import itertools

import numpy as np
import pandas as pd
import xarray as xr

QUANTILES = (0.025, 0.5, 0.975)
# Thresholds for putting a number into words.
WELL_LEARNT, HARDLY_LEARNT, STRONG_PULL, TRADE_OFF = 0.5, 0.15, 0.5, 0.6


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
    after, before = elements(posterior), elements(prior)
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
    wordings = {
        "The data at least halve the uncertainty in {}.": table["narrowing"] >= WELL_LEARNT,
        "The data say almost nothing about the spread of {}. The priors decide it.": (
            table["narrowing"] < HARDLY_LEARNT
        ),
        "Prior and data pull apart on {}. A firmer or looser prior would move the estimate.": (
            table["prior_pull"].abs() > STRONG_PULL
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
