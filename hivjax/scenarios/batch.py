"""Solving a block of scenarios, each to the same accuracy and with no regard to the others.

Every scenario is solved with long steps, and again with steps half as long until two answers
agree. So the easy ones cost little, and the check is on the very numbers that are reported.
"""

from collections.abc import Sequence
from functools import partial

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree

from hivjax import limits
from hivjax.core import Ensemble, Model
from hivjax.core.backend.compile import only_32_bits
from hivjax.core.backend.devices import local_devices
from hivjax.core.delay import delay_of
from hivjax.core.knots import has_brief_events, knots, stopping_yearly
from hivjax.core.outputs import Quantity, outputs_of
from hivjax.core.solvers import Adaptive
from hivjax.errors import InputError
from hivjax.scenarios import kernel

RELATIVE_ERROR = {"float64": 1e-5, "float32": 1e-3}
# Halving a fifth-order step divides the error by 32 or more. The check counts on a quarter of that.
GAIN = 8
# An output below this share of the population is held to the error that is allowed at this share.
NEGLIGIBLE = 1e-9
SPLITS = (1, 2, 4, 8, 16, 32, 64)
# A chunk should fit a CPU core's cache, and fill a GPU.
CHUNK_SIZE = {"cpu": 32, "gpu": 16_384}
LARGEST_CHUNK = 65_536
ROWS_A_CALL = 8_192

OK = "ok"
FAILED = "failed: a rate is too high, or a compartment went negative or grew without limit"
_USUAL = ("prevalence", "incidence", "art_coverage", "population", "plhiv")
# However few outputs are wanted, these are checked, so that agreement by chance is remote.
ALWAYS_CHECKED = ("population", "prevalence", "cumulative_infections")


class BatchSolver:
    """The final outputs of `draws` with other values in `columns`.

    Attributes:
        outputs: The names of the outputs.
        statuses: Everything that can be said of a scenario, with `OK` first.
    """

    def __init__(
        self,
        draws: Ensemble,
        columns: Sequence[str],
        years: float,
        outputs: Sequence[str] | None = None,
        device: str | None = None,
        chunk_size: int | None = None,
        float32: bool = False,
    ) -> None:
        self.draws = jax.tree.map(np.asarray, draws)
        model = draws[0]
        self.outputs = _chosen_outputs(model, outputs)
        end = model.start + limits.duration(years)
        dates = np.unique(knots(model))
        is_brief = has_brief_events(model, end)
        checked = tuple(dict.fromkeys((*self.outputs, *ALWAYS_CHECKED)))
        self.plan = kernel.Plan(
            columns=tuple(columns),
            outputs=checked,
            quantities=tuple(Quantity.of(model, name) for name in checked),
            end=end,
            knots=tuple(dates[(dates > model.start - delay_of(model)) & (dates < end)].tolist()),
            first_step=kernel.SHORT_FIRST_STEP if is_brief else kernel.FIRST_STEP,
            adaptive=stopping_yearly(Adaptive(), self.draws, end, columns),
        )
        self.columns = self.plan.columns
        self.horizon = repr(end)
        declared = (quantity.output for quantity in self.plan.quantities)
        self.declared = dict(zip(self.outputs, declared, strict=False))
        devices = local_devices(device)
        self.mesh = Mesh(np.array(devices), ("rows",))
        self.on_cpu = devices[0].platform == "cpu"
        self.over_chunks = kernel.compiled(devices[0].platform)
        usual = CHUNK_SIZE["cpu" if self.on_cpu else "gpu"]
        chunk_size = usual if chunk_size is None else chunk_size
        self.chunk_size = limits.count("The chunk size", chunk_size, 1, LARGEST_CHUNK)
        self.precision = "float32" if float32 else "float64"
        self._single: jax.stages.Compiled | None = None

        self.facts = [model.parameters()[model.locate(name)[0]] for name in columns]
        problems = [
            *(f"{name} is missing or not a number" for name in columns),
            *(
                f"{name} must be {limits.describe_range(facts.low, facts.high)}"
                for name, facts in zip(columns, self.facts, strict=True)
            ),
            *model.at(model.start).requirements(),
        ]
        self.statuses: tuple[str, ...] = (
            OK,
            *(f"invalid: {problem}" for problem in problems),
            FAILED,
        )

    def __call__(self, values: np.ndarray, draw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From values by (column, row), the outputs by (output, row) and each row's status."""
        status, on_plan = self._screen(values, draw)
        results = np.full((len(self.plan.outputs), len(draw)), np.nan)
        rows = np.flatnonzero((status == 0) & on_plan)
        coarse = None
        for splits in SPLITS:
            if not rows.size:
                break
            fine = self._run(kernel.fixed, values, draw, rows, splits)
            if coarse is not None:
                results[:, rows] = fine
                unsettled = np.flatnonzero(~self._agree(coarse, fine))
                rows = rows[unsettled]
                fine = fine.take(unsettled, axis=1)
            coarse = fine
        rows = np.union1d(rows, np.flatnonzero((status == 0) & ~on_plan))
        if rows.size:
            results[:, rows] = self._run(kernel.adaptive, values, draw, rows)
            failed = rows[~np.isfinite(results[:, rows]).all(axis=0)]
            status[failed] = len(self.statuses) - 1
            results[:, failed] = np.nan
        return results[: len(self.outputs)], status

    def _screen(self, values: np.ndarray, draw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's first fault, if any, and whether fixed steps suit it."""
        lows, highs = np.array([(facts.low, facts.high) for facts in self.facts]).T[..., None]
        on_plan, *met = self._run(kernel.screen, values, draw, np.arange(len(draw)))
        passed = np.stack([*np.isfinite(values), *((values >= lows) & (values <= highs)), *met])
        status = np.zeros(len(draw), np.int32)
        faulty = ~passed.all(axis=0)
        status[faulty] = 1 + passed[:, faulty].argmin(axis=0)
        return status, on_plan

    def _agree(self, coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
        negligible_count = NEGLIGIBLE * fine[self.plan.outputs.index("population")]
        allowed = GAIN * RELATIVE_ERROR[self.precision]
        agreed = np.ones(fine.shape[1], bool)
        with np.errstate(invalid="ignore", over="ignore"):
            for quantity, old, new in zip(self.plan.quantities, coarse, fine, strict=True):
                floor = NEGLIGIBLE if quantity.output.per else negligible_count
                agreed &= np.abs(new - old) < allowed * np.maximum(np.abs(new), floor)
        return agreed

    def _run(
        self,
        job: kernel.Job,
        values: np.ndarray,
        draw: np.ndarray,
        rows: np.ndarray,
        splits: int = 1,
    ) -> np.ndarray:
        """`job` for some rows, in calls that all have one shape."""
        # Adaptive solves in one chunk would all wait for the stiffest.
        alone = job is kernel.adaptive and self.on_cpu
        width = self.mesh.size * (1 if alone else self.chunk_size)
        chunks = max(1, (ROWS_A_CALL // 16 if alone else ROWS_A_CALL) // width)
        single = job is kernel.fixed and self.precision == "float32"
        function = self._in_float32 if single else partial(self._in_float64, job)
        results = []
        for first in range(0, len(rows), chunks * width):
            some = rows[first : first + chunks * width]
            padded = np.pad(some, (0, chunks * width - len(some)), "edge").reshape(chunks, width)
            counts = np.array([-(-len(some) // width), splits], np.int32)
            results.append(function(self.draws, values.take(padded, axis=1), draw[padded], *counts))
        flat = [np.asarray(result).reshape(len(result), -1) for result in results]
        return np.concatenate(flat, axis=1)[:, : len(rows)]

    def _in_float64(self, job: kernel.Job, *arguments: PyTree) -> PyTree:
        return self.over_chunks(job, self.plan, self.mesh, *arguments)

    def _in_float32(self, *arguments: PyTree) -> PyTree:
        arguments = jax.tree.map(
            lambda leaf: leaf.astype(np.float32) if leaf.dtype == float else leaf, arguments
        )
        if self._single is None:
            with only_32_bits():
                fixed = self.over_chunks.lower(kernel.fixed, self.plan, self.mesh, *arguments)
                self._single = fixed.compile()
                del fixed
        return self._single(*arguments)


def _chosen_outputs(model: Model, wanted: Sequence[str] | None) -> tuple[str, ...]:
    if wanted is None:
        totals = [name for name, output in outputs_of(model).items() if output.cumulative]
        wanted = [*_USUAL, *totals, *(output.name for output in model.outputs)]
    wanted = [wanted] if isinstance(wanted, str) else wanted
    if not wanted:
        raise InputError("outputs is empty. Name at least one, such as prevalence.")
    return tuple(dict.fromkeys(wanted))
