import gc
import json
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass

import filelock
import pytest
from hypothesis import settings
from playwright.sync_api import sync_playwright

from hivjax import _runtime
from hivjax.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_configure(config):
    gc.set_threshold(100_000)  # As the command line does, since tracing makes little garbage.
    # Tests and the commands that they start share compiled code, away from the user's own cache.
    cache = config.rootpath / ".jax_cache"
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(cache))
    _runtime.cache_compiled_code()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "malawi" in item.fixturenames:
            item.add_marker("slow")


@dataclass
class Finished:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capsys):
    """Run a `hivjax` command in this process. An exception that would be a traceback escapes."""

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        return Finished(stopped.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture
def lowered():
    """The names of the programs that JAX lowers from now on, whether or not they are cached."""
    import jax  # Only after hivjax, which sets its options.

    names = []

    def note(event, _, fun_name="", **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)


def run_once(tmp_path_factory, name, *arguments):
    """The folder of a command that runs once for all workers."""
    own = tmp_path_factory.getbasetemp()
    shared = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    out = shared / name
    with filelock.FileLock(shared / f"{name}.lock"):
        if not (out / "summary.json").exists():
            command = [sys.executable, "-m", "hivjax", *arguments, "--out", out, "--json"]
            finished = subprocess.run(command, capture_output=True, text=True, cwd=shared)
            assert finished.returncode == 0, finished.stderr
            assert json.loads(finished.stdout) == json.loads((out / "summary.json").read_text())
    return out


@pytest.fixture(scope="session")
def uganda(tmp_path_factory):
    return run_once(tmp_path_factory, "uganda", "run", "uganda")


@pytest.fixture(scope="session")
def malawi(tmp_path_factory):
    """A quick fit of `cascade`, with no plan yet. Copy it before changing it."""
    flags = "--country", "malawi", "--quick", "--estimates", "check"
    return run_once(tmp_path_factory, "malawi", "calibrate", *flags)


@pytest.fixture(scope="module")
def browser():
    chromium = next(filter(None, map(shutil.which, ("chromium", "google-chrome"))), None)
    if not chromium:
        stop = pytest.fail if os.environ.get("REQUIRE_BROWSER") else pytest.skip
        stop("Install Chromium to test the report and the app.")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)
