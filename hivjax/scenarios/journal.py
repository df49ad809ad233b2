"""The folder in which a sweep keeps finished blocks until its file is whole."""

import hashlib
import json
import math
import secrets
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path

import filelock
import numpy as np
import pyarrow as pa

from hivjax import files
from hivjax.core import Model
from hivjax.core.fingerprint import Fingerprint, difference, fingerprint
from hivjax.errors import InputError

FORMAT = 1
# A fingerprint takes some tenths of a second, so a sweep takes one only once it has run this long.
# One that stops sooner is checked by solving all its finished rows again.
FINGERPRINT_AFTER_SECONDS = 10.0
# Of each block that another version of hivjax or JAX wrote, this many rows are solved again.
SAMPLED_ROWS = 256


class Journal:
    """The unfinished work for the file `out`. `inputs` has a hash of each thing by name."""

    def __init__(self, out: Path, inputs: Mapping[str, str], model: Model) -> None:
        self.out = out
        self.inputs = dict(inputs)
        self._model = model
        self.folder = out.with_name(f"{out.name}.parts")
        # In every block's name, so that one from a straggler of another sweep is never used.
        self.key = secrets.token_hex(8)
        self._state = self.folder / "sweep.json"
        self._fingerprint_due = math.inf

    @cached_property
    def equations(self) -> Fingerprint:
        return fingerprint(self._model)

    @contextmanager
    def claimed(self, overwrite: bool, reproduces: Callable[[pa.Table], bool]) -> Iterator[None]:
        """Lock the folder, and make sure that what it holds belongs to this sweep.

        `reproduces` says whether finished rows, solved again, give the outputs that they hold.
        """
        self.folder.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self.folder / "sweep.lock")
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            raise InputError(
                f"Another sweep is writing {self.out}. Wait for it, or choose another name."
            ) from None
        try:
            files.refuse_to_overwrite(self.out, overwrite)
            if change := self._blocks() and self._difference(reproduces):
                if not overwrite:
                    raise InputError(
                        f"{self.folder} holds an unfinished sweep, but {change}. To resume it, "
                        "run it as it was. To start again, pass --overwrite."
                    )
                self._clear()
            self._save(with_equations=bool(self._blocks()))
            yield
        finally:
            lock.release()
            if not self._blocks():
                self._clear()
                with suppress(OSError):  # Somebody's own files are in it.
                    Path(lock.lock_file).unlink(missing_ok=True)
                    self.folder.rmdir()

    def has(self, number: int) -> bool:
        """Whether a block is there and whole."""
        return _is_whole(self._path(number))

    def write(self, number: int, block: pa.Table) -> None:
        with (
            files.atomic(self._path(number)) as partial,
            pa.OSFile(str(partial), "wb") as stream,
            pa.ipc.new_file(stream, block.schema) as writer,
        ):
            writer.write_table(block)
        if time.monotonic() >= self._fingerprint_due:
            self._save(with_equations=True)

    def read(self, number: int) -> pa.Table:
        return _read(self._path(number))

    @contextmanager
    def finishing(self, overwrite: bool) -> Iterator[Path]:
        """Yield a path to write the whole result to. It becomes `out`, and the blocks go."""
        whole = self.folder / f"sweep-whole{self.out.suffix}"
        with files.atomic(whole) as partial:
            yield partial
        files.refuse_to_overwrite(self.out, overwrite)
        files.replace(whole, self.out)
        self._clear()

    def _save(self, with_equations: bool) -> None:
        state = {"format": FORMAT, "inputs": self.inputs, "key": self.key}
        equations = {"equations": self.equations} if with_equations else {}
        files.write_json(self._state, state | equations)
        wait = math.inf if with_equations else FINGERPRINT_AFTER_SECONDS
        self._fingerprint_due = time.monotonic() + wait

    def _path(self, number: int) -> Path:
        return self.folder / f"sweep-{self.key}-{number:06}.arrow"

    def _blocks(self) -> list[Path]:
        return list(self.folder.glob("sweep-*.arrow"))

    def _difference(self, reproduces: Callable[[pa.Table], bool]) -> str | None:
        """How the earlier work differs from this sweep. If it does not, its key becomes ours."""
        try:
            state = json.loads(self._state.read_bytes())
            if state["format"] != FORMAT:
                return "a newer version of hivjax wrote it"
            earlier = state["inputs"]
            key = state.get("key") or hashlib.sha256(repr(earlier).encode()).hexdigest()[:16]
            # The first release kept only a hash of the traced model, which no other can repeat.
            inputs = [name for name in self.inputs if name != "model" or "key" in state]
            changed = [name for name in inputs if earlier[name] != self.inputs[name]]
            edited = "equations" in state and difference(state["equations"], self.equations)
        except (OSError, ValueError, KeyError, TypeError):
            return f"its {self._state.name} is damaged"
        if changed:
            return f"the {' and the '.join(changed)} changed"
        if edited:
            return f"the model changed in {edited}"
        if state.get("equations", {}).get("traced_by") != self.equations["traced_by"]:
            blocks = map(_read, filter(_is_whole, self.folder.glob(f"sweep-{key}-*.arrow")))
            short = "key" in state and "equations" not in state
            if not all(map(reproduces, blocks if short else map(_sample, blocks))):
                return "the model changed: it no longer gives the rows that are finished"
        self.key = key
        return None

    def _clear(self) -> None:
        for pattern in ("sweep-*", ".sweep*.partial*", self._state.name):
            for path in self.folder.glob(pattern):
                path.unlink(missing_ok=True)


def _sample(block: pa.Table) -> pa.Table:
    return block.take(np.unique(np.linspace(0, len(block) - 1, SAMPLED_ROWS, dtype=int)))


def _is_whole(block: Path) -> bool:
    try:
        with pa.OSFile(str(block)) as stream:
            pa.ipc.open_file(stream)
    except (OSError, pa.ArrowInvalid):
        return False
    return True


def _read(block: Path) -> pa.Table:
    with pa.OSFile(str(block)) as stream:
        return pa.ipc.open_file(stream).read_all()
