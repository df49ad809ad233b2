"""How commands print: results on standard output, progress on standard error."""

import sys
import textwrap
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from hivjax import files

if TYPE_CHECKING:
    from hivjax.core import Progress
    from hivjax.study import Run


def print_json(content: Any) -> None:
    print(files.to_json(content))


def print_run(run: "Run", json: bool) -> None:
    """A run's findings. What stands against them comes last, where a terminal leaves it in view."""
    summary = run.summary
    if json:
        print_json(summary)
    else:
        print(*(f"\n{textwrap.fill(text, 100)}" for text in summary["findings"]), sep="\n")
        print(f"\nThe report: {run.path / 'report.html'}", flush=True)
    for alarm in filter(None, (summary["diagnostics"]["warning"], summary["fit"]["warning"])):
        print(f"Warning: {alarm}", file=sys.stderr)


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """A table whose cells are shown as typed, with floats to six digits."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for title in header:
        table.add_column(title, overflow="fold")
    for row in rows:
        table.add_row(*map(_cell, row))
    width = None if sys.stdout.isatty() else 200
    Console(markup=False, emoji=False, highlight=False, width=width).print(table)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1e5 else f"{value:.6g}"
    return "" if value is None else str(value)


@contextmanager
def progress() -> Iterator["Progress"]:
    """A `progress` callback: bars on a terminal, and a line now and then in a log."""
    if not sys.stderr.isatty():
        yield _ProgressLog()
        return

    from rich import progress as bars
    from rich.console import Console

    with bars.Progress(
        bars.SpinnerColumn(finished_text="✓"),
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TimeElapsedColumn(),
        console=Console(stderr=True),
        redirect_stdout=False,
    ) as display:
        tasks: dict[str, bars.TaskID] = {}

        def finish_earlier_tasks() -> None:
            for earlier in tasks.values():
                display.update(earlier, completed=1)

        def show(task: str, done: float) -> None:
            if task not in tasks:
                finish_earlier_tasks()
                tasks[task] = display.add_task(task, total=1)
            display.update(tasks[task], completed=done)

        yield show
        finish_earlier_tasks()


class _ProgressLog:
    """Prints each new task, and the current one every few seconds."""

    def __init__(self) -> None:
        self.started = self.printed = time.monotonic()
        self.task = ""

    def __call__(self, task: str, done: float) -> None:
        now = time.monotonic()
        if task != self.task or now - self.printed > 3:
            share = f" {done:.0%}" if done else ""
            print(f"[{now - self.started:5.1f} s] {task}{share}", file=sys.stderr, flush=True)
            self.task, self.printed = task, now
