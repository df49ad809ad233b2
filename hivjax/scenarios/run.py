"""`sweep`: from scenarios to results, a block at a time."""

from __future__ import annotations

import hashlib
import os
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import jax
import numpy as np
import pyarrow as pa

from hivjax import files, limits, spreadsheets
from hivjax.core import Ensemble, Model, Output, Progress, no_progress
from hivjax.core.fingerprint import difference
from hivjax.core.simulation import base_model
from hivjax.errors import HivjaxWarning, InputError, warn
from hivjax.scenarios import formats, hosts
from hivjax.scenarios.batch import ALWAYS_CHECKED, NEGLIGIBLE, OK, RELATIVE_ERROR, BatchSolver
from hivjax.scenarios.columns import parameters_among
from hivjax.scenarios.designs import Scenarios
from hivjax.scenarios.journal import Journal
from hivjax.scenarios.result import Sweep
from hivjax.scenarios.tables import as_scenarios

# A block is what is held in memory at once, and the most that a kill can lose.
BLOCK_ROWS = 65_536
BLOCK_CELLS = 4_000_000
CELLS_IN_MEMORY = 400_000_000


def sweep(
    subject: Model | Ensemble,
    scenarios: object,
    years: float,
    *,
    out: str | os.PathLike[str] | None = None,
    outputs: Sequence[str] | None = None,
    overwrite: bool = False,
    device: str | None = None,
    chunk_size: int | None = None,
    float32: bool = False,
    progress: Progress = no_progress,
) -> Sweep:
    """Run every scenario for `years`, and give its outputs at the end, in the scenarios' order.

    Each scenario's steps are halved until its estimated relative error is below 1e-5. One that is
    impossible or cannot be solved has no outputs, and the reason in its `status`.

    Args:
        subject: A model, or an ensemble such as posterior draws, to cross with every scenario.
        scenarios: Columns named after parameters, in a CSV, TSV, xlsx or Parquet file, a DataFrame
            or a dict; or a `Grid` or `LatinHypercube`.
        out: A .parquet, .csv or .xlsx file to stream to. The same call resumes a stopped sweep.
        outputs: Names as in a `Simulation`, such as "plhiv.urban_men". By default, the main ones.
        overwrite: Replace `out`, and any unfinished work on other input.
        device: "cpu" or "gpu". By default, a GPU if JAX has one.
        chunk_size: How many scenarios a device solves at once.
        float32: Solve in single precision, to a relative error of 1e-3.
        progress: Called with the current task and the share of it that is done.

    Examples:
        >>> import hivjax
        >>> result = sweep(hivjax.load_model("two-sex-art"), {"tau.urban_women": [0, 0.3]}, 100)
        >>> result["prevalence"].round(4).tolist()
        [0.2647, 0.0228]
    """
    model = base_model(subject)
    source = as_scenarios(scenarios, model)
    solver = BatchSolver(
        subject if isinstance(subject, Ensemble) else _alone(model),
        parameters_among(model, source.names),
        years,
        outputs,
        device,
        chunk_size,
        float32,
    )
    inherited = subject.warnings if isinstance(subject, Ensemble) else ()
    notes = (note for quantity in solver.setup.quantities for note in quantity.notes)
    warn(caveats := tuple(dict.fromkeys((*inherited, *notes))))
    has_draws = isinstance(subject, Ensemble)
    return swept(scenarios, source, solver, has_draws, caveats, out, overwrite, progress)


class RowSolver(Protocol):
    """Gives outputs by (output, row) and a place in `statuses`, from values by (column, row).

    Attributes:
        horizon: Text that differs if finished rows would no longer hold.
    """

    draws: Ensemble
    columns: tuple[str, ...]
    outputs: tuple[str, ...]
    declared: dict[str, Output]
    statuses: tuple[str, ...]
    precision: str
    horizon: str

    def __call__(self, values: np.ndarray, draw: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...


def swept(
    scenarios: object,
    source: Scenarios,
    solver: RowSolver,
    has_draws: bool,
    caveats: tuple[str, ...],
    out: str | os.PathLike[str] | None,
    overwrite: bool,
    progress: Progress,
) -> Sweep:
    """`sweep`, once `scenarios` have been opened as `source` and have a solver."""
    if not source.size:
        raise InputError("There are no scenarios. Put a row of values under the header.")
    work = _Work(source, solver, has_draws, progress, caveats)
    limits.at_most("scenarios", work.size, limits.SCENARIOS)
    if out is None:
        result = _in_memory(work)
    else:
        path = Path(out)
        formats.check_suffix(path)
        if formats.is_workbook(path):
            spreadsheets.refuse_too_many_rows(work.size)
        if isinstance(scenarios, str | os.PathLike) and path.exists() and path.samefile(scenarios):
            raise InputError(f"{path} holds the scenarios. Write the results to another file.")
        result = _to_file(work, path, overwrite)
    if flagged := {status: n for status, n in result.statuses.items() if status != OK}:
        warnings.warn(
            f"No outputs for {sum(flagged.values()):,} of {len(result):,} rows; the `status` "
            f"column says why. Most often: {max(flagged, key=flagged.__getitem__)}.",
            HivjaxWarning,
            stacklevel=3,
        )
    return result


@dataclass(frozen=True)
class _Work:
    """Scenarios, crossed with draws, and the way from a block of them to a block of results."""

    source: Scenarios
    solver: RowSolver
    has_draws: bool
    progress: Progress
    warnings: tuple[str, ...]

    @property
    def size(self) -> int:
        return self.source.size * len(self.solver.draws)

    @property
    def width(self) -> int:
        return len(self.source.names) + len({*self.solver.outputs, *ALWAYS_CHECKED})

    @property
    def scenarios_a_block(self) -> int:
        return max(1, min(BLOCK_ROWS, BLOCK_CELLS // self.width) // len(self.solver.draws))

    def blocks(self) -> Iterator[tuple[int, pa.Table]]:
        self.progress("Solving scenarios", 0.0)
        for number, block in enumerate(self.source.blocks(self.scenarios_a_block)):
            yield number, block
            done = (number + 1) * self.scenarios_a_block / self.source.size
            self.progress("Solving scenarios", min(1.0, done))

    def title(self, name: str) -> str:
        """A scenario's column in the results, where `population` may be an output too."""
        return f"{name}_parameter" if name in (*self.solver.outputs, "draw", "status") else name

    def solve(self, block: pa.Table) -> pa.Table:
        draws = len(self.solver.draws)
        draw = np.tile(np.arange(draws, dtype=np.int32), len(block))
        if draws > 1:
            block = block.take(np.repeat(np.arange(len(block)), draws))
        values = np.stack([block[name].to_numpy() for name in self.solver.columns])
        outputs, status = self.solver(values, draw)
        columns = {self.title(name): block[name] for name in self.source.names}
        if self.has_draws:
            columns["draw"] = draw
        missing = status != 0 if status.any() else None
        for name, numbers in zip(self.solver.outputs, outputs, strict=True):
            columns[name] = pa.array(numbers, mask=missing)
        columns["status"] = pa.DictionaryArray.from_arrays(status, self.solver.statuses)
        return pa.table(columns).combine_chunks()

    def reproduces(self, rows: pa.Table) -> bool:
        """Whether finished rows, solved again, give the outputs that they hold."""
        values = np.stack([rows[self.title(name)].to_numpy() for name in self.solver.columns])
        draw = rows["draw"].to_numpy() if self.has_draws else np.zeros(len(rows), np.int32)
        if draw.max() >= len(self.solver.draws):
            return False
        tolerance = 4 * RELATIVE_ERROR[self.solver.precision]
        return all(
            np.allclose(rows[name].to_numpy(), again, tolerance, NEGLIGIBLE, equal_nan=True)
            for name, again in zip(self.solver.outputs, self.solver(values, draw)[0], strict=True)
        )

    def result(
        self, statuses: Mapping[str, int], path: Path | None, table: pa.Table | None = None
    ) -> Sweep:
        in_order = {
            status: statuses[status] for status in self.solver.statuses if status in statuses
        }
        inputs = tuple(map(self.title, self.solver.columns))
        draw = ("draw",) if self.has_draws else ()
        names = (*map(self.title, self.source.names), *draw, *self.solver.outputs, "status")
        return Sweep(path, in_order, self.warnings, names, inputs, self.solver.declared, table)


def _alone(model: Model) -> Ensemble:
    """An ensemble of one. `Ensemble.around` would fix the first state, which scenarios may set."""
    return Ensemble(model, jax.tree.map(lambda leaf: leaf[None], model.values()))


def _hash_of_values(draws: Ensemble) -> str:
    """In single precision, since the last bits of a solved state differ between machines."""
    digest = hashlib.sha256(repr(sorted(draws.varying)).encode())
    for leaf in jax.tree.leaves(draws):
        digest.update(np.asarray(leaf, np.float32).tobytes())
    return digest.hexdigest()


def _count_statuses(block: pa.Table) -> Counter[str]:
    counts = block["status"].value_counts().to_pylist()
    return Counter({entry["values"]: entry["counts"] for entry in counts})


def _in_memory(work: _Work) -> Sweep:
    if jax.process_count() > 1:
        raise InputError("Several processes share a sweep through its file. Give `out`.")
    if work.size * work.width > CELLS_IN_MEMORY:
        raise InputError(
            f"{work.size:,} rows are too many to hold in memory. Give a file as `out`."
        )
    table = pa.concat_tables(work.solve(block) for _, block in work.blocks())
    return work.result(_count_statuses(table), None, table)


def _to_file(work: _Work, out: Path, overwrite: bool) -> Sweep:
    """Each process solves every n-th block, and the first joins them all into the file."""
    solver = work.solver
    is_first = jax.process_index() == 0
    settings = solver.outputs, solver.precision, work.scenarios_a_block, work.has_draws
    inputs = {
        "scenarios": work.source.fingerprint(),
        "model": _hash_of_values(solver.draws),
        "years": solver.horizon,
        "outputs or precision": repr(settings),
    }
    journal = Journal(out, inputs, solver.draws[0])

    def prepare() -> list[Any]:
        if is_first:
            files.refuse_to_overwrite(out, overwrite)
            held.enter_context(journal.claimed(overwrite, work.reproduces))
        return [journal.key, inputs, journal.equations if jax.process_count() > 1 else None]

    def solve_own_share() -> int:
        number = -1
        for number, block in work.blocks():
            if number % jax.process_count() == jax.process_index() and not journal.has(number):
                journal.write(number, work.solve(block))
        return number + 1

    def join_blocks() -> dict[str, int]:
        statuses: Counter[str] = Counter()

        def finished() -> Iterator[pa.Table]:
            for number in range(count):
                work.progress(f"Writing {out.name}", number / count)
                block = journal.read(number)
                statuses.update(_count_statuses(block))
                yield block

        if is_first:
            with journal.finishing(overwrite) as partial:
                formats.write(partial, finished(), work.warnings)
                files.write_warnings(out, work.warnings)
        return statuses

    with ExitStack() as held:
        (journal.key, *first), *others = hosts.together(prepare)
        if any(given != first[0] or difference(first[1], model) for _, given, model in others):
            raise InputError(
                "The processes differ in their input. Give all the same command and files."
            )
        count = hosts.together(solve_own_share)[0]
        statuses = hosts.together(join_blocks)[0]
    return work.result(statuses, out)
