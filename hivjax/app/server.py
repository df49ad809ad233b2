"""The app's pages, put together and served on this machine alone."""

import os
import signal
import socket
import sys
import threading
import webbrowser
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import uvicorn
from shiny import App, Inputs, Outputs, Session, reactive
from starlette.types import ASGIApp

from hivjax import limits
from hivjax.app import comparing, downloads, exploring, layout, starting
from hivjax.app.explorer import Explorer
from hivjax.app.guard import Guard
from hivjax.app.workspace import Workspace
from hivjax.errors import InputError

ADDRESS = "127.0.0.1"


def serve(
    folder: str | os.PathLike[str] = "runs", *, port: int = 8000, browser: bool = False
) -> None:
    """Serve the app until it is interrupted.

    Args:
        folder: A run to open, or a folder of runs. New fits are kept in it.
        port: On 127.0.0.1. With 0 the system chooses one.
        browser: Open the app in the default browser.
    """
    # The server and each fit share a GPU, and by default each would take three quarters of it.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    with _exit_on_sigterm(), Workspace(Path(folder)) as workspace, _listening(port) as listener:
        url = f"http://{ADDRESS}:{listener.getsockname()[1]}"
        print(f"hivjax is at {url}. Stop it with Ctrl+C.", flush=True)
        if browser:
            webbrowser.open(url)
        config = uvicorn.Config(
            application(workspace), log_level="warning", timeout_graceful_shutdown=2
        )
        uvicorn.Server(config).run([listener])


def application(workspace: Workspace) -> ASGIApp:
    def connect(input: Inputs, output: Outputs, session: Session) -> None:
        explorer = reactive.value[Explorer | None](None)
        starting.connect(input, workspace, explorer)
        on_screen = exploring.connect(input, session, explorer)
        comparing.connect(input, session, explorer, on_screen)
        downloads.connect(explorer, on_screen)

    return Guard(App(layout.page(), connect, static_assets=Path(__file__).with_name("static")))


@contextmanager
def _exit_on_sigterm() -> Iterator[None]:
    """uvicorn repeats the signal once it has stopped, which would leave fits and files behind."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _listening(port: int) -> socket.socket:
    try:
        return socket.create_server((ADDRESS, limits.count("port", port, 0, 65_535)))
    except OSError as error:
        raise InputError(
            f"Cannot listen on port {port}: {os.strerror(error.errno or 0).lower()}. Choose "
            "another with --port."
        ) from None
