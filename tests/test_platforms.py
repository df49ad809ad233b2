"""What differs between machines: encodings, locked files, read-only homes and JAX's settings."""

import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from hivjax import files
from hivjax.cli import main
from hivjax.cli.app import COMMANDS
from hivjax.models import MODELS

pytestmark = pytest.mark.slow

RUN = Path(__file__).parent / "study" / "v1" / "run-python3.11"


def python(code, **environment):
    """Run code in a process that has inherited none of this one's JAX settings."""
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    command = [sys.executable, "-c", code]
    finished = subprocess.run(command, env=clean | environment, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    return finished


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii", "cp932"])
def test_commands_print_in_any_encoding(encoding, monkeypatch, tmp_path):
    def printed(*arguments):
        stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
        monkeypatch.setattr(sys, "stdout", stream)
        monkeypatch.setattr(sys, "stderr", stream)
        with pytest.raises(SystemExit) as stopped:
            main(arguments)
        assert not stopped.value.code
        return stream.buffer.getvalue().decode(encoding)

    for command in COMMANDS:
        assert "Usage" in printed(command.replace("_", "-"), "--help")
    for model in MODELS:
        assert "\\u" not in printed("models", model)
    assert ("β" if encoding == "cp932" else "beta") + "_MW" in printed("models", "national")
    if encoding == "ascii":
        folder = shutil.copytree(RUN, tmp_path / "Côte d’Ivoire")
        assert "Cote d'Ivoire" in printed("report", str(folder))


def test_a_file_that_another_program_holds_is_waited_for_or_named(tmp_path, monkeypatch):
    path, replace, refusals = tmp_path / "plan.csv", Path.replace, [2]

    def as_on_windows(self, target):
        refusals[0] -= 1
        if refusals[0] >= 0:
            raise PermissionError(13, "Access is denied", str(self))
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    files.write_text(path, "β")
    refusals[0] = 100
    with pytest.raises(PermissionError, match=r"plan\.csv'$"):
        files.write_text(path, "other")
    assert path.read_bytes() == b"\xce\xb2" and list(tmp_path.iterdir()) == [path]


def test_a_home_that_cannot_be_written_stops_nothing(tmp_path):
    (home := tmp_path / "home").touch()  # Not even root can make a folder in a file.
    code = (
        "import os; from hivjax import _runtime; _runtime.cache_compiled_code()\n"
        "assert callable(_runtime.import_arviz().rhat)\n"
        "print(os.environ.get('JAX_COMPILATION_CACHE_DIR'), os.environ['XDG_CACHE_HOME'])"
    )
    found = python(code, HOME=str(home), XDG_CACHE_HOME=str(home))
    assert found.stdout.split() == ["None", str(home)]


@pytest.mark.parametrize(
    ("first", "environment", "expected"),
    [
        ("jax.config.update('jax_num_cpu_devices', 7); import hivjax", {}, "7 float64"),
        ("import hivjax", {"JAX_NUM_CPU_DEVICES": "3", "JAX_ENABLE_X64": "0"}, "3 float32"),
        (
            "import hivjax; jax.config.update('jax_enable_x64', False); hivjax.simulate",
            {"XLA_FLAGS": "--xla_force_host_platform_device_count=5"},
            "5 float32",
        ),
    ],
)
def test_the_users_own_jax_settings_win(first, environment, expected):
    code = f"import jax; {first}; print(jax.device_count('cpu'), jax.numpy.zeros(1).dtype)"
    assert python(code, **environment).stdout.strip() == expected
