"""Sharing a sweep between processes with jax.distributed.

Scenarios are independent, so no arrays pass between hosts. Each writes its blocks to a folder that
all can see, and they only tell each other how each stage went.
"""

import itertools
import json
import time
from collections.abc import Callable
from typing import Any

import jax

from hivjax import limits
from hivjax.core.backend.devices import key_value_store
from hivjax.errors import HivjaxError, InputError

# After this long without a sign of life from one process, JAX stops all the others.
HEARTBEAT_SECONDS = 30
_stages = itertools.count()


def join_hosts(coordinator: str, processes: int, process: int) -> None:
    """Make this one of several processes that share every sweep. Call it before all else.

    Args:
        coordinator: `host:port` of process 0, which listens there and nowhere else.
        processes: How many there are, usually one a host.
        process: This one's number, from 0.
    """
    host, _, port = coordinator.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError(
            f"The coordinator must be host:port, like node1:29500, not '{coordinator}'."
        )
    processes = limits.count("The number of processes", processes)
    process = limits.count("This process's number", process, 0, processes - 1)
    jax.config.update("jax_cpu_collectives_implementation", None)  # It would open more ports.
    jax.config.update("jax_enable_preemption_service", False)  # It would swallow SIGTERM.
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process,
            cluster_detection_method="deactivate",
            coordinator_bind_address=coordinator,
            heartbeat_timeout_seconds=HEARTBEAT_SECONDS,
        )
    except RuntimeError as error:
        raise HivjaxError(f"Cannot join the other processes at {coordinator}: {error}") from None


def together(stage: Callable[[], Any]) -> list[Any]:
    """Run `stage` in every process, and give all their results, which JSON must be able to hold.

    If it fails in one process, it fails in all, so that none is left waiting.
    """
    client = key_value_store()
    if client is None:
        return [stage()]
    folder = f"hivjax/{next(_stages)}/"
    failure: Exception | None = None
    try:
        outcome = {"result": stage()}
    except Exception as error:
        failure = error
        outcome = {"error": f"Process {jax.process_index()} stopped: {error}"}
    client.key_value_set(f"{folder}{jax.process_index()}", json.dumps(outcome))
    while len(posted := client.key_value_dir_get(folder)) < jax.process_count():
        time.sleep(0.05)
    if failure:
        raise failure
    by_process = sorted(posted, key=lambda entry: int(entry[0].rpartition("/")[2]))
    outcomes = [json.loads(text) for _, text in by_process]
    for outcome in outcomes:
        if "error" in outcome:
            raise HivjaxError(outcome["error"])
    return [outcome["result"] for outcome in outcomes]
