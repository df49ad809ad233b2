"""The folder that the app serves: its runs, and the fits that are making more. Tabs share it."""

import datetime
import re
import shutil
import tempfile
import threading
from contextlib import suppress
from pathlib import Path, PureWindowsPath
from typing import NamedTuple, Self

import hivjax
from hivjax.app.explorer import Explorer
from hivjax.app.fitting import Fit
from hivjax.errors import InputError
from hivjax.study.check import Check
from hivjax.study.folder import MANIFEST, digest, read_manifest

UPLOADS = (".pjnz", ".xlsx", ".zip")
METHODS = {"nuts": "full fit", "laplace": "quick fit", "prior": "no fit"}
# Each open run holds its draws and their trajectories.
_OPEN_RUNS = 3


class Candidate(NamedTuple):
    """A study that has been checked, and may be fitted."""

    path: Path
    name: str
    check: Check


class Workspace:
    def __init__(self, folder: Path) -> None:
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file. Give a run folder, or a folder to keep runs in.")
        self.folder = folder.resolve()
        self.fits: dict[str, Fit] = {}
        self._scratch = tempfile.TemporaryDirectory(prefix="hivjax-", ignore_cleanup_errors=True)
        self._open: dict[tuple[str, bytes], Explorer] = {}
        self._opening = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for fit in self.fits.values():
            fit.cancel()
        self._scratch.cleanup()

    def runs(self) -> dict[str, str]:
        """A description of each run, the newest first, by its folder's name. "." is this one."""
        paths = [*self.folder.glob(MANIFEST), *self.folder.glob(f"*/{MANIFEST}")]
        found = {}
        for path in sorted(paths, key=_modified, reverse=True):
            name = str(path.parent.relative_to(self.folder))
            with suppress(InputError, KeyError, OSError):
                manifest = read_manifest(path.parent)
                study = manifest["study"]
                day = datetime.date.fromtimestamp(path.stat().st_mtime)
                if "report.html" in manifest["files"]:
                    title = study["title"] or study["country"] or study["model"]
                    method = METHODS[study["calibration"]["method"]]
                    found[name] = f"{title}, {method}, {day:%d %b %Y} ({path.parent.name})"
        return found

    def explorer(self, name: str) -> Explorer:
        """Opened once, since that takes many seconds, and again if the run has changed."""
        if name not in self.runs():
            raise InputError("That run is no longer here, or is not finished. Choose another.")
        with self._opening:
            key = name, (self.folder / name / MANIFEST).read_bytes()
            found = self._open.pop(key, None) or Explorer(hivjax.open_run(self.folder / name))
            self._open = dict([*self._open.items(), (key, found)][-_OPEN_RUNS:])
        return found

    def country(self, name: str) -> Candidate:
        study, *tables = hivjax.init_study(self._new_folder(), country=name)
        return _candidate(study, name, tables)

    def upload(self, name: str, received: Path) -> Candidate:
        given = PureWindowsPath(name)
        if given.suffix.lower() not in UPLOADS:
            raise InputError(
                f"{given.name} is not a Spectrum file (.PJNZ), a study workbook (.xlsx) or a "
                "study that was downloaded from here (.zip). Choose one of those."
            )
        path = self._new_folder() / f"{_file_name(given.stem)}{given.suffix}"
        shutil.copyfile(received, path)
        try:
            return _candidate(path, path.stem, [])
        except InputError as error:
            raise InputError(str(error).replace(str(path), given.name)) from None

    def fit(self, candidate: Candidate, method: str) -> Fit:
        if method not in ("nuts", "laplace"):
            raise InputError("Choose the quick fit or the full one.")
        name = f"{candidate.name}-quick" if method == "laplace" else candidate.name
        if name not in self.fits or not self.fits[name].is_running:
            title = f"{candidate.check.title}, {METHODS[method]}"
            self.fits[name] = Fit(title, candidate.path, self.folder / name, method)
        return self.fits[name]

    def _new_folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self._scratch.name))


def _candidate(study: Path, name: str, tables: list[Path]) -> Candidate:
    """Its name holds a hash of its content, so a changed study never replaces an earlier run."""
    content = b"".join(path.read_bytes() for path in (study, *tables))
    return Candidate(study, f"{_file_name(name)}-{digest(content)[:6]}", hivjax.check_study(study))


def _modified(path: Path) -> float:
    try:
        return path.stat().st_mtime
    except OSError:  # It has just been moved, or cannot be read.
        return 0.0


def _file_name(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9]+", "-", text)[:60].strip("-") or "study"
