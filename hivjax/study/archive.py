"""A study and its tables as one zip file. Unpacked, it is an ordinary study to edit."""

import io
import tomllib
import zipfile
from collections.abc import Mapping
from pathlib import Path, PureWindowsPath

import tomli_w

from hivjax import limits
from hivjax.data import zipped
from hivjax.data.text import read_bytes
from hivjax.errors import InputError
from hivjax.study.country import STUDY
from hivjax.study.file import StudyFile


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
    members = {STUDY: tomli_w.dumps(content).encode()} | {names[k]: v for k, v in tables.items()}
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name, member in members.items():
            archive.writestr(zipfile.ZipInfo(name), member, zipfile.ZIP_DEFLATED)
    return stream.getvalue()


def unpacked(path: Path) -> dict[str, bytes]:
    """The study and the tables that it names, which must all be in the archive."""
    content = read_bytes(path, limits.DATA_FILE_BYTES)
    damaged = (
        f"{path} is damaged, or is no study from hivjax. Get it again, or unpack it and run its "
        f"{STUDY}."
    )
    with zipped.opened(content, str(path), limits.DATA_FILE_BYTES, damaged) as archive:
        study = tomllib.loads(_member(archive, path, STUDY).decode())
        named = [study.get("demography"), *(source["file"] for source in study["data"])]
        return {name: _member(archive, path, name) for name in (STUDY, *filter(None, named))}


def _member(archive: zipfile.ZipFile, path: Path, name: str) -> bytes:
    is_plain = PureWindowsPath(name).name == name and not name.startswith(("~", ".."))
    if not is_plain or name not in archive.namelist():
        raise InputError(
            f"{path} lacks {name}. A study's archive holds {STUDY} and its tables, in no folder."
        )
    return zipped.member_bytes(archive, name)
