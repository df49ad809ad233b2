"""The run folder: what is finished, what it was made from, and who may write to it."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock

from hivjax import files
from hivjax.errors import InputError
from hivjax.json_types import Json

FORMAT_VERSION = 1
MANIFEST = "run.json"
# Each stage's files. A stage is made from those before it.
STAGES = {
    "calibration": ("posterior.nc", "model.json"),
    "projection": ("projection.json",),
    "allocation": ("allocation.json",),
}
# These only show the stages, so they can be written again at any time.
VIEWS = ("fit.csv", "allocation.csv", "summary.json", "report.html")
# A further view, for a model with ages. In any other folder the name is free for a user's table.
ESTIMATES = "estimates.csv"
# A view that version 0.1 lacked, so that its folders may hold a user's own file of that name.
WORKBOOK = "results.xlsx"
# The study and its tables, kept where it has a [funding] section.
ARCHIVE = "study.zip"
OWN_FILES = (*(name for names in STAGES.values() for name in names), *VIEWS)


class DamagedFile(InputError):
    """A file of a run that cannot be read."""


def digest(content: bytes | memoryview) -> str:
    return hashlib.sha256(content).hexdigest()


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (ValueError, RecursionError):
        raise _damaged(path) from None


def _damaged(path: Path) -> DamagedFile:
    return DamagedFile(
        f"{path} is damaged, or is not from hivjax. Restore it, or run the study again with "
        "--overwrite."
    )


def read_manifest(folder: Path) -> Json:
    path = folder / MANIFEST
    if not path.is_file():
        raise InputError(
            f"{folder} is not a run folder: it has no {MANIFEST}. Make one with "
            f"`hivjax run STUDY --out {folder}`."
        )
    manifest = read_json(path)
    if isinstance(manifest, dict) and "format_version" in manifest:
        files.refuse_newer_format(path, manifest["format_version"], FORMAT_VERSION)
        if all(isinstance(manifest.get(key), dict) for key in ("study", "stages", "files")):
            return _with_pending_files(folder, manifest)
    raise _damaged(path)


def _with_pending_files(folder: Path, manifest: Json) -> Json:
    """A writer that was killed may have put any of its new files in the place of the old."""
    for name, expected in manifest.pop("pending", {}).items():
        if (folder / name).is_file() and digest((folder / name).read_bytes()) == expected:
            manifest["files"][name] = expected
    return manifest


class Writer:
    """The only way to change a run folder. At every moment the manifest is true of the files."""

    def __init__(self, folder: Path, overwrite: bool) -> None:
        self.path = folder
        self.manifest: Json = {"stages": {}, "files": {}}
        self._overwrite = overwrite
        self._stale: list[str] = []
        self._undeleted: list[str] = []
        if (folder / MANIFEST).exists():
            try:
                self.manifest = read_manifest(folder)
            except DamagedFile:
                if not overwrite:
                    raise
        elif strangers := [name for name in OWN_FILES if (folder / name).exists()]:
            self._ask(f"{folder / strangers[0]} already exists")
        if (folder / WORKBOOK).exists() and not self.manifest.get("has_workbook"):
            self._ask(f"{folder / WORKBOOK} already exists")
        self.manifest["has_workbook"] = True
        self._views = [*VIEWS, WORKBOOK]
        if self.manifest.get("has_estimates"):
            self._views.append(ESTIMATES)
        if ARCHIVE in self.manifest["files"]:
            self._views.append(ARCHIVE)
        for name in (*OWN_FILES, WORKBOOK, ESTIMATES, ARCHIVE):
            if self._changed(name):
                self._ask(f"{folder / name} has been changed since hivjax wrote it")

    def expect(
        self,
        description: Mapping[str, Any],
        hashes: Mapping[str, str],
        model_change: str | None = None,
    ) -> None:
        """Say which study is to be run. Nothing on disk changes until there is a new result."""
        done = self.manifest["stages"]
        is_new = ESTIMATES not in self._views
        if description.get("has_estimates") and is_new and (self.path / ESTIMATES).exists():
            self._ask(f"{self.path / ESTIMATES} already exists")
        is_foreign = (self.path / ARCHIVE).exists() and ARCHIVE not in self._views
        if description["study"].get("funding") and is_foreign:
            self._ask(f"{self.path / ARCHIVE} already exists")
        same = [] if model_change else [s for s in done if done[s]["fingerprint"] == hashes.get(s)]
        if done and model_change:
            self._ask(f"The model has changed in {model_change} since {self.path} was fitted")
        for stage in (stage for stage in done if stage not in same):
            self._ask(f"{self.path} holds the {stage} of another study, other data or solver")
        usable = [stage in same and self.intact(stage) for stage in STAGES]
        self._stale = [stage for i, stage in enumerate(STAGES) if not all(usable[: i + 1])]
        kept = {stage: done[stage] for stage in STAGES if stage not in self._stale}
        self.manifest = {
            "format_version": FORMAT_VERSION,
            **description,
            "has_workbook": True,
            "stages": kept,
            "files": self.manifest["files"],
        }

    def has(self, stage: str) -> bool:
        return stage in self.manifest["stages"]

    def intact(self, stage: str) -> bool:
        """Whether a stage is finished, and its files are as they were written."""
        return self.has(stage) and all(
            (self.path / name).exists() and not self._changed(name) for name in STAGES[stage]
        )

    def finish(self, stage: str, fingerprint: str, contents: Mapping[str, Any]) -> None:
        """Store a stage's files, and only then say that it is done."""
        self.write(contents)
        self.manifest["stages"][stage] = {
            "fingerprint": fingerprint,
            "versions": self.manifest["versions"],
        }
        self._save()

    def write(self, contents: Mapping[str, str | bytes | memoryview]) -> None:
        """Nothing in the folder changes until every new file is whole on disk."""
        encoded = {k: v.encode() if isinstance(v, str) else v for k, v in contents.items()}
        digests = {name: digest(content) for name, content in encoded.items()}
        outdated = [name for stage in self._stale for name in STAGES[stage]]
        if any(name in self.manifest["files"] for name in outdated):
            outdated += self._views
        with ExitStack() as replacing:
            for name, content in encoded.items():
                partial = replacing.enter_context(files.atomic(self.path / name))
                partial.write_bytes(content)
                files.flush(partial)
            for name in outdated:
                self.manifest["files"].pop(name, None)
            files.write_json(self.path / MANIFEST, self.manifest | {"pending": digests})
        self.manifest["files"] |= digests
        self._save()
        self._stale = []
        self._undeleted = [name for name in (*self._undeleted, *outdated) if name not in contents]
        # On Windows, a table that is open in Excel cannot be deleted. That must not cost a fit.
        with suppress(PermissionError):
            self._delete_outdated()

    def write_views(self, contents: Mapping[str, str | bytes]) -> None:
        """The last write of a run, after which no file of an earlier one is left."""
        self.write(contents)
        self._delete_outdated()

    def _delete_outdated(self) -> None:
        while self._undeleted:
            (self.path / self._undeleted[0]).unlink(missing_ok=True)
            self._undeleted.pop(0)

    def _save(self) -> None:
        files.write_json(self.path / MANIFEST, self.manifest)

    def _changed(self, name: str) -> bool:
        path = self.path / name
        written = self.manifest["files"].get(name)
        return bool(written) and path.exists() and digest(path.read_bytes()) != written

    def _ask(self, why: str) -> None:
        if not self._overwrite:
            raise InputError(f"{why}. Choose another folder, or pass --overwrite to replace it.")


@contextmanager
def writing(folder: Path, overwrite: bool) -> Iterator[Writer]:
    """Hold a folder against other runs. The system frees the lock if this process is killed."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give the name of a folder to write to.")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        held = filelock.FileLock(folder / ".lock").acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(
            f"Another run is writing to {folder}. Wait for it, or choose another folder."
        ) from None
    with held:
        for name in (MANIFEST, *OWN_FILES, WORKBOOK, ESTIMATES, ARCHIVE):
            files.remove_partials(folder / name)
        yield Writer(folder, overwrite)
