"""A disk cache of exported programs.

JAX's own cache spares XLA's work, but its key is the traced code, and tracing takes longer than
many a fit. The key here is all that tracing could read: its arguments, our source, and the
libraries with their settings. A file holds JSON and StableHLO; nothing is ever unpickled.
"""

import contextlib
import functools
import hashlib
import io
import json
import pickle
import sys
import types
from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from hivjax import _runtime, files
from hivjax.core.backend.devices import platform, working_devices

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "equinox", "diffrax", "numpyro", "optax")
_VERSIONED = {"hivjax", *_LIBRARIES, *sys.stdlib_module_names}
# Left to itself, `jax.export` lowers for a machine's GPU even where the CPU has been chosen.
_ON_CPU = {"cpu": ["cpu"]}
_CHECKSUM = hashlib.sha256().digest_size


def jitted(
    function: Callable[..., PyTree], shapes: Sequence[jax.ShapeDtypeStruct], key: object
) -> Any:
    """`jax.jit` of a function of arrays with these shapes, which `key` describes in full.

    Its results must be arrays in dicts, lists, tuples or named tuples.
    """
    path = _path_for((key, [(shape.shape, shape.dtype.name) for shape in shapes]))
    if path is None:
        return jax.jit(function)
    outline, _, code = (_read(path) or _written(path, _exported(function, shapes))).partition(b"\n")
    program = jax.export.deserialize(bytearray(code))

    @functools.wraps(function)
    def run(*arrays: jax.Array) -> PyTree:
        return _filled(json.loads(outline), program.call(*arrays))

    if program.nr_devices == 1:
        return jax.jit(run)
    mesh = Mesh(np.array(working_devices()[: program.nr_devices]), ("rows",))
    return jax.jit(run, in_shardings=NamedSharding(mesh, PartitionSpec()))


def _path_for(key: object) -> Path | None:
    """The file for the program traced from `key`, unless that holds code of the user's own."""
    if _runtime.program_folder is None or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    pickler = _OnlyVersionedCode(pickled := io.BytesIO())  # Only to be hashed.
    pickler.fast = True  # Equal keys then give equal bytes, whichever objects they share.
    try:
        pickler.dump(key)
    except (pickle.PicklingError, AttributeError, TypeError, ValueError):
        return None
    settings = _installation(), sorted(jax.config.values.items()), working_devices()
    name = hashlib.sha256(pickled.getvalue() + repr(settings).encode()).hexdigest()
    return _runtime.program_folder / name


def _exported(function: Callable[..., PyTree], shapes: Sequence[jax.ShapeDtypeStruct]) -> bytes:
    """A line with the structure of the results, and then the code."""
    structures = []

    def flat(*arrays: jax.Array) -> list[jax.Array]:
        leaves, structure = jax.tree.flatten(function(*arrays))
        structures.append(_outline(jax.tree.unflatten(structure, range(len(leaves)))))
        return leaves

    code = jax.export.export(jax.jit(flat), platforms=_ON_CPU.get(platform()))(*shapes).serialize()
    return json.dumps(structures[0]).encode() + b"\n" + code


def _outline(node: PyTree) -> PyTree:
    """A pytree whose leaves are positions, as JSON. A sequence begins with the name of its type."""
    if isinstance(node, dict):
        return {name: _outline(child) for name, child in node.items()}
    if isinstance(node, tuple | list):
        return [f"{type(node).__module__}:{type(node).__name__}", *map(_outline, node)]
    return node


def _filled(outline: PyTree, leaves: Sequence[jax.Array]) -> PyTree:
    if isinstance(outline, dict):
        return {name: _filled(child, leaves) for name, child in outline.items()}
    if not isinstance(outline, list):
        return None if outline is None else leaves[outline]
    module, _, name = outline[0].partition(":")
    kind = vars(sys.modules[module])[name]
    children = [_filled(x, leaves) for x in outline[1:]]
    return children if kind is list else tuple.__new__(kind, children)  # Runs no code of `kind`.


def _read(path: Path) -> bytes | None:
    """What was written there, if it is whole."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    content = stored[_CHECKSUM:]
    return content if hashlib.sha256(content).digest() == stored[:_CHECKSUM] else None


def _written(path: Path, content: bytes) -> bytes:
    with contextlib.suppress(OSError):  # Without the file, the next run is only slower.
        files.write_bytes(path, hashlib.sha256(content).digest() + content)
    return content


class _OnlyVersionedCode(pickle.Pickler):
    """Pickle holds only the name of a class or function, so an edit to one would go unnoticed."""

    def reducer_override(self, value: Any) -> Any:
        is_code = isinstance(value, type | types.FunctionType)
        if is_code and value.__module__.partition(".")[0] not in _VERSIONED:
            raise pickle.PicklingError(value)
        if is_dataclass(value) and not is_code and type(value).__reduce__ is object.__reduce__:
            # Without what it has cached, which differs with what has been traced so far.
            return tuple, ([type(value), *(getattr(value, f.name) for f in fields(value))],)
        return NotImplemented


@functools.cache
def _installation() -> tuple[str, ...]:
    sources = sorted(Path(_runtime.__file__).parent.rglob("*.py"))
    ours = hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()
    return ours, sys.version, *map(metadata.version, _LIBRARIES)
