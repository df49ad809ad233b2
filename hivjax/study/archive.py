"""A study and its tables as one zip file. Unpacked, it is an ordinary study to edit."""

import io
import zipfile
from collections.abc import Mapping
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any, NamedTuple

from hivjax import limits
from hivjax.data.formats import zipped
from hivjax.data.formats.text import decode, read_bytes
from hivjax.errors import InputError
from hivjax.json_types import Json
from hivjax.study.country import STUDY
from hivjax.study.file import StudyFile
from hivjax.study.toml import document, parsed

# What `packed` gives every member, and no other program does.
_UNDATED = zipfile.ZipInfo().date_time


class Archive(NamedTuple):
    """The study's text and keys, and each table by its name in the study."""

    text: str
    content: Json
    tables: dict[str, bytes]


def packed(settings: StudyFile, tables: Mapping[str, bytes]) -> bytes:
    """`tables` go by the names that `settings` has for them. Equal content gives equal bytes."""
    names: dict[str, str] = {}
    for place, path in enumerate(tables):
        name = PureWindowsPath(path).name
        names[path] = f"{place}-{name}" if name in (STUDY, *names.values()) else name
    content = settings.model_dump(include={"format_version", "model", "seed"})
    content |= settings.model_dump(exclude_defaults=True, exclude_none=True)
    for source in content["data"]:
        source["file"] = names[source["file"]]
    if settings.demography:
        content["demography"] = names[settings.demography]
    if settings.funding and settings.funding.total_budget is not None:
        budget = settings.funding.budget
        content["funding"]["budget"] = "none" if budget is None else budget
    members = {STUDY: document(content).encode()} | {names[k]: v for k, v in tables.items()}
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name, member in members.items():
            archive.writestr(zipfile.ZipInfo(name), member, zipfile.ZIP_DEFLATED)
    return stream.getvalue()


def unpacked(path: Path) -> Archive:
    """A study from hivjax, or a zipped folder of one. The tables that it names must be in it."""
    damaged = (
        f"{path} is damaged, or is no study from hivjax. Get it again, or unpack it and run its "
        f"{STUDY}."
    )
    zipped_bytes = read_bytes(path, limits.DATA_FILE_BYTES)
    with zipped.opened(zipped_bytes, str(path), limits.DATA_FILE_BYTES, damaged) as archive:
        study = _study_in(archive, path)
        text = decode(zipped.member_bytes(archive, study), f"{path}, {study}")
        content = parsed(text, f"{path}, {study}")
        folder = PurePosixPath(study).parent
        tables = {name: _table(archive, path, folder, name) for name in _files_named(content)}
        is_ours = archive.getinfo(study).date_time == _UNDATED
    funding = content.get("funding")
    if is_ours and isinstance(funding, dict) and "total_budget" in funding:
        funding.setdefault("budget", 1.0)  # Version 0.1 left out that cap, as its default.
    return Archive(text, content, tables)


def _study_in(archive: zipfile.ZipFile, path: Path) -> str:
    names = zipped.file_names(archive)
    studies = [name for name in names if name.lower().endswith(".toml")]
    usual = [name for name in studies if PurePosixPath(name).name.lower() == STUDY]
    if STUDY in studies:
        return STUDY
    if len(usual or studies) == 1:
        return (usual or studies)[0]
    if studies:
        raise InputError(f"{path} holds {len(studies)} studies. Unzip it, and give one of them.")
    if others := [name for name in names if name.lower().endswith((".pjnz", ".xlsx"))]:
        raise InputError(f"{path} holds no {STUDY}. Unzip it, and give {others[0]} or another.")
    raise InputError(f"{path} lacks {STUDY}. A study's archive holds that and its tables.")


def _files_named(content: Mapping[str, Any]) -> list[str]:
    """Of unchecked keys, whose mistakes are reported later."""
    sources = content.get("data")
    sources = sources if isinstance(sources, list) else []
    names = [source.get("file") for source in sources if isinstance(source, dict)]
    return [name for name in (content.get("demography"), *names) if isinstance(name, str)]


def _table(archive: zipfile.ZipFile, path: Path, folder: PurePosixPath, name: str) -> bytes:
    given = PureWindowsPath(name)
    member = folder.joinpath(*given.parts).as_posix()
    leaves = given.anchor or name.startswith("~") or ".." in given.parts
    if leaves or member not in archive.namelist():
        raise InputError(
            f"{path} lacks {name}. A study's archive holds its tables beside it or below it, and "
            "in no folder outside."
        )
    return zipped.member_bytes(archive, member)
