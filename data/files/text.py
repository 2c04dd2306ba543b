"""A user's file as bytes, decompressed, and as text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

from ...models.errors import InputError
from . import limits
from .reading import Reading

ZIP_MARK = b"PK\x03\x04"
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_bytes(path: Path) -> bytes:
    """The file's content. Gzip, bzip2 and xz are undone, and so is a zip that holds one file."""
    try:
        limits.check_bytes(path, path.stat().st_size)
        with path.open("rb") as file:
            content = _bounded(path, file, "")
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror}). Give a readable file."
        ) from None
    try:
        return _decompressed(path, content)
    except (
        OSError,
        EOFError,
        RuntimeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        raise InputError(
            f"{path}: the compressed data is damaged ({error}). Copy it again."
        ) from None


def read_text(path: Path) -> str:
    """The text of a file that has no options: UTF-8, unless it is marked as something else."""
    return decoded(path, read_bytes(path), None)


def decoded(path: Path, content: bytes, reading: Reading | None) -> str:
    """The text. What is neither marked nor valid as UTF-8 is taken as Windows-1252, with a note."""
    stated = reading and reading.encoding
    encoding = _marked(content) or stated or _unmarked(content)
    fix = "Save it as UTF-8" + (f", or set {reading.option('encoding')}." if reading else ".")
    try:
        text = content.decode(encoding)
    except LookupError:
        raise InputError(f"{path}: {encoding!r} is no known encoding. Try 'cp1252'.") from None
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        problem = f"{path}, line {line}: this is not {encoding.upper()} text"
        if reading is None or stated or encoding != "utf-8":
            raise InputError(f"{problem}. {fix}") from None
        text = content.decode("cp1252", errors="replace")
        reading.note(f"{problem}, and was read as Windows-1252. Do names look wrong? {fix}")
    text = text.removeprefix("\ufeff").removesuffix("\x1a")
    if "\0" in text:
        raise InputError(f"{path}: this is not UTF-8 text, nor an xlsx or Parquet file. {fix}")
    if not text or text.isspace():
        raise InputError(f"{path}: the file is empty. Check that it was saved or copied in full.")
    return text


def _marked(content: bytes) -> str | None:
    return next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)


def _unmarked(content: bytes) -> str:
    """In UTF-16, every other byte of a table is nearly always zero."""
    even, odd = (content[start:2000:2].count(0) for start in (0, 1))
    if max(even, odd) > 0.4 * len(content[:2000]) > 10 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def _decompressed(path: Path, content: bytes) -> bytes:
    state = " once decompressed"
    if content.startswith(b"\x1f\x8b"):
        with gzip.GzipFile(fileobj=io.BytesIO(content)) as stream:
            content = _bounded(path, stream, state)
    elif re.match(rb"BZh\d1AY&SY|\xfd7zXZ\0", content):
        with (bz2 if content[0] == ord("B") else lzma).open(io.BytesIO(content)) as packed:
            content = _bounded(path, packed, state)
    if content.startswith(ZIP_MARK):
        with zipfile.ZipFile(io.BytesIO(content)) as folder:
            members = [member for member in folder.infolist() if not member.is_dir()]
            limits.check_bytes(path, sum(member.file_size for member in members), state)
            if len(members) == 1:
                return _decompressed_member(path, folder.read(members[0]))
    return content


def _decompressed_member(path: Path, content: bytes) -> bytes:
    if content.startswith(ZIP_MARK):  # its size has not been checked
        raise InputError(f"{path}: this zip holds a workbook or another zip. Unpack it first.")
    return content


def _bounded(path: Path, stream: Any, state: str) -> bytes:
    parts, size = [], 0
    while part := stream.read(1 << 24):
        size += len(part)
        limits.check_bytes(path, size, state)
        parts.append(part)
    return b"".join(parts)
