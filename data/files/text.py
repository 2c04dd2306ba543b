"""A user's file as bytes, decompressed, and as text."""

import codecs
import io
import zipfile
from pathlib import Path
from typing import Any

from ...models.errors import InputError
from . import limits
from .reading import Reading

ZIP_MARK = b"PK\x03\x04"
_UNPACKED = " once decompressed"
# Latin-1 has a letter for the five bytes that Windows-1252 lacks.
_CODE_PAGES = ("cp1252", "latin_1")
# The detector scores prose, and to it a table's signs look garbled. This still rejects zero bytes.
_MOST_CHAOS = 2.0


def read_bytes(path: Path) -> bytes:
    """The file's content. Gzip, bzip2 and xz are undone, and so is a zip that holds one file."""
    from xopen import xopen

    try:
        limits.check_bytes(path, path.stat().st_size)
        with path.open("rb") as file:  # xopen would go by a file's name, and not by its content
            packed = io.BytesIO(_read_within_limit(path, file))
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror}). Give a readable file."
        ) from None
    try:
        with xopen(packed, "rb", threads=0) as file:
            content = _read_within_limit(path, file, _UNPACKED)
        return _unzip(path, content)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each decompressor has errors of its own
        raise InputError(
            f"{path}: the compressed data is damaged ({error}). Copy it again."
        ) from None


def read_text(path: Path) -> str:
    """The text of a file that has no options, such as a job. It must be UTF-8 or UTF-16."""
    return decode(path, read_bytes(path), None)


def decode(path: Path, content: bytes, reading: Reading | None) -> str:
    """The content as UTF-8 or UTF-16, or else in the stated code page or Windows-1252."""
    from charset_normalizer import from_bytes

    fix = "Save it as UTF-8" + (f", or set {reading.option('encoding')}." if reading else ".")
    encodings, stated = ["utf_8", "utf_16"], reading and reading.encoding
    if stated:
        try:
            encodings.append(codecs.lookup(stated).name)
        except LookupError:
            raise InputError(f"{path}: {stated!r} is no known encoding. Try 'cp1252'.") from None
    elif reading:
        encodings += [*_CODE_PAGES, "utf_16_le", "utf_16_be"]
    matches = from_bytes(content, cp_isolation=encodings, threshold=_MOST_CHAOS)
    # Its own ranking would read "1.500,00 €" in UTF-8 as Windows-1252, so only ties are left to it.
    rank = {"utf_8": 0, "cp1252": 1, "latin_1": 2}
    match = min(matches, key=lambda match: rank.get(match.encoding, 3), default=None)
    if match is None or "\0" in (text := str(match).removesuffix("\x1a")):
        raise InputError(
            f"{path}: this is not {stated or 'UTF-8'} text, nor an xlsx or Parquet file. {fix}"
        )
    if reading and not stated and match.encoding in _CODE_PAGES:
        reading.note(
            f"{path}: this is not UTF-8 text, and was read as Windows-1252. Do names look wrong? "
            f"{fix}"
        )
    if not text or text.isspace():
        raise InputError(f"{path}: the file is empty. Check that it was saved or copied in full.")
    return text


def _unzip(path: Path, content: bytes, *, nested: bool = False) -> bytes:
    """The one file in a zip. A workbook is a zip of several, of which only the size is checked."""
    if not content.startswith(ZIP_MARK):
        return content
    with zipfile.ZipFile(io.BytesIO(content)) as folder:
        members = [member for member in folder.infolist() if not member.is_dir()]
        limits.check_bytes(path, sum(member.file_size for member in members), _UNPACKED)
        if len(members) != 1:
            return content
        if nested:
            raise InputError(f"{path}: this zip holds another zip. Unpack it first.")
        return _unzip(path, folder.read(members[0]), nested=True)


def _read_within_limit(path: Path, stream: Any, state: str = "") -> bytes:
    parts, size = [], 0
    while part := stream.read(1 << 24):
        size += len(part)
        limits.check_bytes(path, size, state)
        parts.append(part)
    return b"".join(parts)
