"""How long computations report on themselves without printing."""

from collections.abc import Callable

Progress = Callable[[str, float], None]
"""Called with the name of the current task and the share of it that is done."""


def no_progress(task: str, done: float) -> None:
    """The default `Progress`, which tells nobody."""
