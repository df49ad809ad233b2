"""Reading zip archives in memory, within limits."""

import io
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager

from hivjax.errors import InputError


@contextmanager
def opened(content: bytes, name: str, limit: int, if_damaged: str) -> Iterator[zipfile.ZipFile]:
    """An archive that unpacks to at most `limit` bytes. Errors in reading it get `if_damaged`."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = archive.infolist()
            if (size := sum(member.file_size for member in members)) > limit:
                raise InputError(
                    f"{name} is {size:,} bytes when unpacked, and the limit is {limit:,}. "
                    "Save a copy that holds only what is to be read."
                )
            # zipfile bounds its output only for these two methods.
            if {one.compress_type for one in members} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
                raise InputError(
                    f"{name} is not compressed as an ordinary zip file is. Save it again from the "
                    "program that made it."
                )
            yield archive
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Damage surfaces as any error of zipfile, zlib or a parser.
        raise InputError(if_damaged) from error


def member_bytes(archive: zipfile.ZipFile, name: str) -> bytes:
    """No more than the member claims to hold. One that understates its size fails its checksum."""
    with archive.open(name) as stream:
        return stream.read(archive.getinfo(name).file_size)


def file_names(archive: zipfile.ZipFile) -> list[str]:
    """Those of the members, without the copies that macOS adds."""
    return [name for name in archive.namelist() if not name.startswith("__MACOSX/")]
