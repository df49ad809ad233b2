"""How commands print: results on standard output, progress on standard error."""

import codecs
import io
import re
import sys
import textwrap
import time
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from hivjax import files
from hivjax.errors import HivjaxWarning, warn

if TYPE_CHECKING:
    from hivjax.core import Progress
    from hivjax.study import Run

_LOOKALIKES = str.maketrans(
    dict(zip("−–—“”‘’×·✓", "---\"\"''x*+", strict=True)) | {"≤": "<=", "≥": ">=", "±": "+/-"}
)


def tolerate_any_encoding() -> None:
    """Spell out what the streams cannot encode, as when Windows redirects output in cp1252."""
    codecs.register_error("hivjax_spell_out", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="hivjax_spell_out")


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


def _in_ascii(character: str) -> str:
    """
    >>> "".join(map(_in_ascii, "βΛ−ô₀中"))
    'betaLambda-o0\\\\u4e2d'
    """
    if greek := re.fullmatch(r"GREEK (\w+) LETTER (\w+)", unicodedata.name(character, "")):
        name = greek[2].replace("LAMDA", "LAMBDA")
        return name.lower() if greek[1] == "SMALL" else name.title()
    bare = unicodedata.normalize("NFKD", character.translate(_LOOKALIKES)).encode("ascii", "ignore")
    return (bare or character.encode("ascii", "backslashreplace")).decode()


def print_json(content: object) -> None:
    print(files.to_json(content))


@contextmanager
def warnings_last() -> Iterator[None]:
    """Hold hivjax's warnings until after a result, where a terminal leaves them in view."""
    held: list[str] = []
    show = warnings.showwarning

    def hold(message: Warning | str, category: type[Warning], *more: Any, **named: Any) -> None:
        if issubclass(category, HivjaxWarning):
            held.append(str(message))
        else:
            show(message, category, *more, **named)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = hold
            yield
    finally:
        warn(held)


def print_run(run: "Run", json: bool) -> None:
    """A run's findings, and where its report is."""
    summary = run.summary
    if json:
        print_json(summary)
    else:
        print(*(f"\n{textwrap.fill(text, 100)}" for text in summary["findings"]), sep="\n")
        print(f"\nThe report: {run.path / 'report.html'}", flush=True)
        print(f"Its tables: {run.path / 'results.xlsx'}", flush=True)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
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


def _cell(value: object) -> str:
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
    from rich.text import Text

    clock = _Countdown()

    class TimeLeft(bars.ProgressColumn):
        def render(self, task: bars.Task) -> Text:
            return Text(clock.left() if task.description == clock.task else "")

    with bars.Progress(
        bars.SpinnerColumn(finished_text="✓"),
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TimeElapsedColumn(),
        TimeLeft(),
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
            clock.note(task, done)
            display.update(tasks[task], completed=done)

        yield show
        finish_earlier_tasks()


class _Countdown:
    """When the current task should end, if it keeps the pace that it has had so far."""

    def __init__(self) -> None:
        self.task = ""
        self.begun = (0.0, 0.0)
        self.end = 0.0

    def note(self, task: str, done: float) -> None:
        now = time.monotonic()
        then, done_then = self.begun
        if task != self.task or done < done_then or not done:
            self.task = task
            self.begun = (now, done)
            self.end = 0.0
        elif done > done_then:
            self.end = now + (now - then) * (1 - done) / (done - done_then)

    def left(self) -> str:
        """Such as "about 40 s left"; nothing if that is unknown, or overdue."""
        seconds = self.end - time.monotonic()
        if not self.end or seconds < 1:
            return ""
        return (
            f"about {seconds:.0f} s left" if seconds < 120 else f"about {seconds / 60:.0f} min left"
        )


class _ProgressLog:
    """Prints each new task, and the current one every few seconds."""

    def __init__(self) -> None:
        self.started = self.printed = time.monotonic()
        self.clock = _Countdown()

    def __call__(self, task: str, done: float) -> None:
        now = time.monotonic()
        is_new = task != self.clock.task
        self.clock.note(task, done)
        if is_new or now - self.printed > 3:
            line = ", ".join(
                filter(None, [f"{task} {done:.0%}" if done else task, self.clock.left()])
            )
            print(f"[{now - self.started:5.1f} s] {line}", file=sys.stderr, flush=True)
            self.printed = now
