"""The log posterior: priors, the solve and the likelihood in one differentiable function."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree
from numpyro.distributions import Distribution

from hivjax.core import Curve, Model
from hivjax.core.backend.compile import compiled, unfused
from hivjax.core.backend.devices import in_batches, map_first_rows
from hivjax.core.gradients import check_gradient
from hivjax.core.knots import stopping_at_knots
from hivjax.core.model import strata_of
from hivjax.core.solvers import Solver, solver_named
from hivjax.data import Observation
from hivjax.errors import InputError
from hivjax.inference.flow import identity_flow
from hivjax.inference.laplace import EnergyAndGradient
from hivjax.inference.likelihood import ErrorModel, error_models, nuisance_priors
from hivjax.inference.log_likelihood import Likelihood
from hivjax.inference.observation import PADDED_ROWS, ObservationOperator, padded
from hivjax.inference.priors import Priors
from hivjax.inference.readout import Readout, Selection
from hivjax.inference.transport import TransportMap

LogDensity = Callable[[Array], tuple[Array, PyTree]]
"""From a vector to its log density, which is minus infinity to reject it, and any by-products."""

# The same on every device, since each size would take a minute to compile.
ROWS_A_CALL = 32
# Beyond this many states a solve takes milliseconds, and its gradient takes long to compile.
LARGE = 250


class Point(NamedTuple):
    """All that is known at one point, or at a stack of them.

    Attributes:
        log_likelihood, pointwise, residuals: The `Terms` of the likelihood.
        expected: The model's value for each fitted row. Like `pointwise`, it may end in padding.
        shown: If asked for, the table of counts for figures, or the series that come from it.
    """

    x: Array
    values: dict[str, Array]
    log_prior: Array
    log_likelihood: Array
    pointwise: Array
    residuals: Array
    expected: Array
    shown: Any
    ok: Array

    @property
    def energy(self) -> np.ndarray:
        return np.where(self.ok, -self.log_prior - self.log_likelihood, np.inf)


class LogPosterior(eqx.Module):
    """A `LogDensity` of the unbounded parameters. New values in its data compile nothing.

    Attributes:
        rows, dates: What each fitted row reads in the readout's table, and where its date is.
        is_large: Whether solves are costly, so that a fit must be sparing with them.
        shows: Whether a `Point` has `shown`.
        prior_weight: 0 leaves the likelihood alone, whose gradient can then be checked.
    """

    model: Model
    priors: Priors = eqx.field(static=True)
    likelihood: Likelihood
    readout: Readout
    rows: Selection
    dates: np.ndarray
    solver: Solver = eqx.field(static=True)
    is_large: bool = eqx.field(static=True)
    shows: bool = eqx.field(static=True)
    prior_weight: np.ndarray = eqx.field(default_factory=lambda: np.ones(()))

    @classmethod
    def of(
        cls,
        model: Model,
        rows: Sequence[Observation],
        priors: Mapping[str, Distribution | None],
        solver: str = "fixed",
        operator: ObservationOperator | None = None,
    ) -> Self:
        """Fixed steps begin at one unit of time, and the caller must check them."""
        if not isinstance(priors, Mapping):
            raise InputError("priors must be a dict of numpyro distributions, by parameter name.")
        operator = operator or ObservationOperator.covering(model, rows)
        fitted = [row for row in rows if row.use == "fit"]
        readout = operator.readout
        stated = {**model.priors(), **priors}
        names = [k for k, prior in stated.items() if prior is not None and not _is_own(model, k)]
        errors = error_models(fitted, operator.shares(fitted), names, model.priors())
        nuisance = nuisance_priors(errors, stated, names)
        chosen = Priors.of(model, stated, nuisance)
        read = padded(fitted, PADDED_ROWS) if readout.interpolated else fitted
        strata = strata_of(model)
        states = sum(math.prod(strata.shape(axes)) for _, axes in strata.compartments)
        return cls(
            model,
            chosen,
            Likelihood.of(fitted, errors, nuisance, len(read) if readout.interpolated else None),
            readout,
            readout.fitted.selection(model, operator.quantities_of(read)),
            np.searchsorted(readout.fitted.dates, [row.year for row in read]),
            stopping_at_knots(solver_named(solver), model, chosen.names),
            is_large=states > LARGE,
            # Where it costs little, one program serves both the search and the kept draws.
            shows=not readout.interpolated,
        )

    def using(self, solver: Solver, free: Iterable[str] = ()) -> Self:
        """With another solver, which lets the fitted parameters and those `free` move its knots."""
        return replace(
            self, solver=stopping_at_knots(solver, self.model, [*self.priors.names, *free])
        )

    @property
    def size(self) -> int:
        return self.priors.size

    @property
    def no_transport(self) -> TransportMap:
        """The identity, in the form of the map that will be fitted, so that one program serves."""
        return identity_flow(self.size)

    @property
    def nuisance(self) -> list[str]:
        """The fitted parameters that describe the data, and not the epidemic."""
        return [name for name in self.priors.names if not _is_own(self.model, name)]

    @property
    def coordinates(self) -> list[str]:
        """The name of the number that each coordinate stands for."""
        sized = zip(self.priors.names, self.priors.sizes, strict=True)
        return [element for name, size in sized for element in self._elements(name)[:size]]

    def __call__(self, x: Array) -> tuple[Array, Point]:
        values, log_prior = self.priors.constrain(x)
        point = self.point_at(values)
        point = point._replace(x=x, log_prior=log_prior, ok=point.ok & jnp.isfinite(log_prior))
        density = self.prior_weight * log_prior + point.log_likelihood
        return jnp.where(point.ok, density, -jnp.inf), point

    def point_at(self, values: dict[str, Array]) -> Point:
        """From one solve at these values of the parameters. It has no `x` and no prior."""
        model = self.model_at(values)
        nothing = jnp.zeros(())
        fitted, shown, ok = self.readout.tables(model, self.solver)
        expected = self.rows.at(fitted, self.dates)
        terms = self.likelihood.terms(expected, values)
        ok &= _allowed(model) & jnp.isfinite(terms.total)
        ok = unfused(ok) if self.is_large else ok
        return Point(nothing, values, nothing, *terms, expected, shown if self.shows else None, ok)

    def model_at(self, values: Mapping[str, Any]) -> Model:
        return self.model.replace({k: v for k, v in values.items() if _is_own(self.model, k)})

    def _elements(self, name: str) -> list[str]:
        """The name of each number in a fitted parameter."""
        return self.model.elements(name) if _is_own(self.model, name) else [name]

    def error_models(
        self, operator: ObservationOperator, rows: Sequence[Observation]
    ) -> list[ErrorModel]:
        return error_models(rows, operator.shares(rows), self.nuisance, self.nuisance)

    def named_values(self, x: np.ndarray) -> list[dict[str, float]]:
        """For each row of `x`, every fitted number by its name."""
        values = self.points()(x).values
        names = [element for name in values for element in self._elements(name)]
        table = np.hstack([rows.reshape(len(x), -1) for rows in values.values()])
        return [dict(zip(names, row, strict=True)) for row in table]

    def numbers(self, x: np.ndarray) -> np.ndarray:
        """The fitted numbers at points of (..., coordinate), as (..., number), with no solve."""
        return _batched(_numbers, (self.priors,), self.size, lambda found: found)(x)

    def energy(self) -> EnergyAndGradient:
        return energy_and_gradient(self, self.no_transport)

    def energy_and_residuals(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = self.points()(x)
        return points.energy, np.where(points.ok[:, None], points.residuals, 0.0)

    def check_gradient(self, x: np.ndarray, scale: np.ndarray) -> None:
        """Refuse a likelihood whose gradient at `x` is wrong. `scale` is a large change in `x`."""
        held = replace(self, prior_weight=np.zeros(())), self.no_transport
        function = _batched(potential, held, self.size, lambda found: (found[0], found[3]))

        def scaled(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            energy, gradient = function(x + scale * z)
            return -energy, -scale * gradient

        check_gradient(scaled, np.zeros(self.size), self.coordinates)

    def points(self, *, reuse_gradient: bool = True) -> Callable[[np.ndarray], Point]:
        """From rows to their `Point`. A small model reuses the gradient's slower code."""
        return self._points(reuse_gradient, lambda point: point._replace(shown=None))

    def kept(
        self, operator: ObservationOperator, *, reuse_gradient: bool = True
    ) -> Callable[[np.ndarray], Point]:
        """Like `points`, but `shown` holds the operator's series, as (key, time)."""
        selection = self.readout.shown.selection(self.model, operator.quantities)

        def with_series(point: Point) -> Point:
            tables = np.asarray(point.shown)[:, :, : len(operator.times)]
            return point._replace(shown=selection.series(tables))

        return replace(self, shows=True)._points(reuse_gradient and self.shows, with_series)

    def _points(self, reuse_gradient: bool, finish: Callable[[Point], Point]) -> Any:
        if reuse_gradient and not self.is_large:
            held = self, self.no_transport
            return _batched(potential, held, self.size, lambda found: finish(found[2]))
        return _batched(LogPosterior.__call__, (self,), self.size, lambda found: finish(found[1]))


def _numbers(priors: Priors, x: Array) -> Array:
    values, _ = priors.constrain(x)
    return jnp.concatenate([value.ravel() for value in values.values()])


def _is_own(model: Model, name: str) -> bool:
    """Whether a fitted name is the model's, and not one that describes the data."""
    return str(name).partition(".")[0] in model.parameters()


def _allowed(model: Model) -> Array:
    """Whether the values are ones that the model accepts; a prior may reach beyond them."""
    holds = [jnp.all(met) for met in model.at(model.start).requirements().values()]
    for name, facts in model.parameters().items():
        if not isinstance(value := getattr(model, name), Curve):
            holds.append(jnp.all((value >= facts.low) & (value <= facts.high)))
    return jnp.all(jnp.array(holds))


def potential(log_density: LogDensity, transport: TransportMap, z: Array) -> tuple[Any, ...]:
    """The energy, or minus the log density, at `x = transport(z)`; its gradient; the by-products.

    Last is the gradient in `x`, where a NaN has not yet spread to the other coordinates.
    """
    (x, log_volume), pull_back = jax.vjp(transport.with_log_volume, z)
    (energy, extra), gradient = _differentiated(x, log_density)
    return energy - log_volume, pull_back((gradient, -jnp.ones(())))[0], extra, gradient


# Traced once, for all the programs that hold it.
@eqx.filter_jit(inline=True)  # type: ignore[call-overload]
@eqx.filter_value_and_grad(has_aux=True)
def _differentiated(x: Array, log_density: LogDensity) -> Any:
    value, extra = log_density(x)
    return -value, extra


def energy_and_gradient(log_density: LogDensity, transport: TransportMap) -> EnergyAndGradient:
    """`potential`, compiled, for calls from Python with any number of points."""
    return _batched(potential, (log_density, transport), transport.size, lambda found: found[:2])


def _batched(
    function: Callable[..., PyTree],
    held: tuple[PyTree, ...],
    size: int,
    wanted: Callable[[PyTree], PyTree],
) -> Callable[[np.ndarray], PyTree]:
    """The `wanted` part of `function(*held, row)` for any number of rows, compiled once."""
    run = compiled(map_rows, (function, held), np.zeros((ROWS_A_CALL, size)), np.int32(0))

    def of_many(x: np.ndarray) -> PyTree:
        rows = x.reshape(-1, size)

        def of_batch(places: np.ndarray) -> PyTree:
            return wanted(jax.device_get(run(rows[places], np.int32(places[-1] - places[0] + 1))))

        found = in_batches(of_batch, len(rows), ROWS_A_CALL)
        return jax.tree.map(lambda leaf: leaf.reshape(x.shape[:-1] + leaf.shape[1:]), found)

    return of_many


def map_rows(
    function: Callable[..., PyTree], held: tuple[PyTree, ...], rows: Array, used: Array
) -> PyTree:
    """`function(*held, row)` for the first `used` rows at least."""
    return map_first_rows(lambda row: function(*held, row), rows, used)
