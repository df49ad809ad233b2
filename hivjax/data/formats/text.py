"""From a file's bytes to its text, however the file was saved."""

import codecs
import re
import unicodedata
import warnings
from pathlib import Path
from typing import NamedTuple

from hivjax.errors import HivjaxWarning, InputError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Python's `surrogateescape` keeps a byte that is not UTF-8 as the character 0xDC00 + byte.
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_WINDOWS_1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
_INVISIBLE = re.compile(
    r"\x1b\[[0-9;]*m|[\x00-\x08\x0e-\x1f\x7f\xad\u200b\u200e\u200f\u2060\ufeff]"
)
_SUPERSCRIPTS = re.compile("[⁰¹²³⁴-⁹ᵃᵇᶜᵈᵉ]+")
_DASHES = re.compile("[\u2010-\u2015\u2212]")


class InMemory(NamedTuple):
    """A file that is not on a disk, such as a member of an archive."""

    name: str
    content: bytes

    def __str__(self) -> str:
        return self.name


File = str | Path | InMemory


def read_text(path: str | Path, limit: int, *, encoding: str | None = None) -> str:
    """The text of a file of at most `limit` bytes, with `\\n` ending each line."""
    return decode(read_bytes(path, limit), str(path), encoding)


def read_bytes(path: File, limit: int) -> bytes:
    """The content of a file, which on a disk may have at most `limit` bytes."""
    if isinstance(path, InMemory):
        return path.content
    file = Path(path)
    try:
        if file.is_dir():
            raise InputError(f"{path} is a folder. Give the name of a file.")
        if file.stat().st_size <= limit:
            with file.open("rb") as stream:
                content = stream.read(limit + 1)  # A pipe has no size to ask for.
            if len(content) <= limit:
                return content
    except OSError as error:
        raise InputError(f"Cannot open {path}: {error.strerror}. Check the path.") from None
    raise InputError(f"{path} is too large. The limit is {limit:,} bytes; keep only what you need.")


def decode(content: bytes, name: str, encoding: str | None = None) -> str:
    """Decode by the byte-order mark, else by `encoding`, else as UTF-8.

    Bytes that are not UTF-8 are read as Windows-1252, with a warning: no file marks its code
    page, and the choice changes letters but never digits.
    """
    codec = codec_of(content, encoding)
    try:
        text = content.decode(codec, "surrogateescape" if codec == "utf-8" else "strict")
    except LookupError:
        raise InputError(f"Unknown encoding '{codec}'. Give one such as cp1251.") from None
    except ValueError:
        raise InputError(f"{name} is not {codec} text. Save it again as UTF-8.") from None
    if len(re.findall(r"[\x00-\x08]", text[:1000])) > 20:
        raise InputError(f"{name} is not a text file. Save it again as UTF-8 text.")
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    if stray := _STRAY_BYTE.search(text):
        line = text.count("\n", 0, stray.start()) + 1
        warnings.warn(
            f"{name}, line {line} is not UTF-8, and was read as Windows-1252. "
            "If names look wrong, save the file as UTF-8 or give its encoding.",
            HivjaxWarning,
            stacklevel=2,
        )
        return text.translate(_WINDOWS_1252)
    return text


def codec_of(content: bytes, encoding: str | None = None) -> str:
    """The codec that a file's first bytes show, else `encoding`, else UTF-8."""
    marked = next((codec for mark, codec in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    return marked or encoding or _unmarked_utf16(content) or "utf-8"


def _unmarked_utf16(content: bytes) -> str | None:
    """In UTF-16, every other byte of Latin text is zero."""
    even = content[0:200:2]
    odd = content[1:200:2]
    for zeros, letters, codec in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and 0 not in letters:
            return codec
    return None


def tidy(text: str) -> str:
    """Text with ordinary spaces, digits and hyphens, and without invisible characters."""
    if not (text.isascii() and text.isprintable()):
        # A raised footnote number must not become one more digit of the figure before it.
        text = _SUPERSCRIPTS.sub("*", _INVISIBLE.sub("", text))
        text = _DASHES.sub("-", unicodedata.normalize("NFKC", text))
    return " ".join(text.split())


def fold(text: str) -> str:
    """A name without its case, accents and punctuation, for matching.

    >>> fold(" Côte d'Ivoire "), fold("Age group")
    ('cote_d_ivoire', 'age_group')
    """
    letters = (c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return "_".join(re.findall(r"[^\W_]+", "".join(letters).casefold()))
