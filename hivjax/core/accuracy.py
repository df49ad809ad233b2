"""Shortening a solver's steps until its answer is good enough."""

from collections.abc import Callable
from typing import TypeVar

from hivjax.errors import SolveError

Answer = TypeVar("Answer")


def refined_until(
    solve: Callable[[int], Answer],
    is_enough: Callable[[Answer], bool],
    first: int,
    last: int,
    failure: str | None = None,
) -> Answer:
    """The first answer that is enough as the steps are halved, or else that with the shortest.

    Args:
        solve: The answer with steps so many times shorter than usual.
        first, last: The least and the greatest of those factors.
        failure: If it is given, a `SolveError` says this in place of an answer that is not enough.

    Examples:
        >>> refined_until(lambda factor: 1 / factor**2, lambda error: error < 0.1, 1, 64)
        0.0625
    """
    factor = first
    answer = solve(factor)
    while factor < last and not is_enough(answer):
        factor *= 2
        answer = solve(factor)
    if failure and factor >= last and not is_enough(answer):
        raise SolveError(failure)
    return answer
