"""Running a user's model file, and saying plainly what is wrong with it."""

import importlib
import inspect
import site
import sys
import sysconfig
import traceback
import types
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import jax
import jax.numpy as jnp

from hivjax.core import Model
from hivjax.core.model import INFECTIONS, net_change
from hivjax.errors import HivjaxError, InputError, unknown_name

_LIBRARY_FOLDERS = [
    Path(folder).resolve()
    for folder in (
        str(Path(__file__).parents[1]),
        sysconfig.get_path("stdlib"),
        site.getusersitepackages(),
        *site.getsitepackages(),
    )
]
# The modules that the last model file imported from its own folder.
_neighbours: list[str] = []


def model_in_file(path: Path, chosen: str, preset: str) -> Model:
    """The model that `path` defines; `chosen` names its class if there are several."""
    if not path.is_file():
        raise InputError(f"There is no model file at {path}. Check the path.")
    try:
        with _importing_from(path.resolve().parent):
            model = _pick(_run(path), chosen, path).preset(preset)
            jax.eval_shape(lambda: _check_equations(model))
    except HivjaxError:
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(path)]
        cause = str(error).partition("\n")[0]
        where = f"{path}{lines[-1] if lines else ''}"
        raise InputError(f"{where}: {type(error).__name__}: {cause}") from error
    return model


@contextmanager
def _importing_from(folder: Path) -> Iterator[None]:
    """Let a model import the modules beside it, and read them afresh each time, as it is itself."""
    while _neighbours:
        sys.modules.pop(_neighbours.pop(), None)
    known = set(sys.modules)
    no_bytecode = sys.dont_write_bytecode
    sys.dont_write_bytecode = True  # Python trusts it after an edit of equal length and second.
    sys.path.append(str(folder))
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.dont_write_bytecode = no_bytecode
        with suppress(ValueError):
            sys.path.remove(str(folder))
        _neighbours.extend(name for name in set(sys.modules) - known if _is_beside(name, folder))


def _is_beside(name: str, folder: Path) -> bool:
    """Whether a module is the user's own source in `folder`, and not a library installed there."""
    file = Path(getattr(sys.modules[name], "__file__", None) or "/").resolve()
    installed = any(file.is_relative_to(home) for home in _LIBRARY_FOLDERS)
    return file.suffix == ".py" and file.is_relative_to(folder) and not installed


def _run(path: Path) -> types.ModuleType:
    module = types.ModuleType(f"hivjax_user_model_{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # Dataclasses look their module up by name.
    exec(compile(path.read_bytes(), str(path), "exec", dont_inherit=True), vars(module))
    return module


def _pick(module: types.ModuleType, chosen: str, path: Path) -> type[Model]:
    defined = {
        name: found
        for name, found in inspect.getmembers(module, inspect.isclass)
        if issubclass(found, Model) and found.__module__ == module.__name__
    }
    if chosen and chosen not in defined:
        raise unknown_name(f"model in {path}", chosen, defined)
    if not defined:
        raise InputError(f"{path} defines no model. Write a subclass of hivjax.Model in it.")
    if not chosen and len(defined) > 1:
        raise InputError(f"{path} defines several models. Name one, as in {path}:{min(defined)}.")
    return defined[chosen or min(defined)]


def _check_equations(model: Model) -> None:
    now = model.at(model.start)
    if missing := set(model.compartments) - set(now.initial_state()):
        raise InputError(f"initial_state gives nothing for '{min(missing)}'. Give it a number.")
    y = model.first_state()
    flows = now.flows(jnp.asarray(model.start), y)
    named = [end for flow in flows for end in (flow.source, flow.target) if end is not None]
    for name in (*named, *model.infected, *model.treated, *model.removed):
        if name not in model.compartments:
            raise unknown_name("compartment", name, model.compartments)
    if not any(flow.counts == INFECTIONS for flow in flows):
        raise InputError(f'No flow counts new cases. Give that flow counts="{INFECTIONS}".')
    for name, change in net_change(y, flows).items():
        if change.shape != y[name].shape:
            raise InputError(
                f"'{name}' has shape {y[name].shape}, but a flow to or from it has {change.shape}."
            )
