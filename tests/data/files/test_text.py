"""Bytes as people's programs save them, and the text that they hold."""

import bz2
import gzip
import io
import lzma
import zipfile
from pathlib import Path

import pandas as pd
import pytest

from riskalloc.data.files import limits
from riskalloc.data.files.reading import Reading
from riskalloc.data.files.sources import file_table
from riskalloc.data.files.text import decode, read_bytes, read_text
from riskalloc.models import InputError

PATH = Path("input.csv")


def zipped(content):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as folder:
        folder.writestr("inner", content)
    return packed.getvalue()


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
@pytest.mark.parametrize(
    "text",
    [
        "asset;exposure\nNA;1.500,00 €\n0700;500-\n",
        "asset,exposure\nÅÄÖ,£1\nØ,£2\n",
        "date;A\n" + "2020-01-01;1\xa0234,5 €\n" * 300,
        "date,A\n" + "2020-01-01,1.5\n" * 3000 + "© Société Générale\n",
        'a,b\n"$1,500.00","($500)"\n,,,,,,,,\n#N/A,#N/A,--,***\n',
        "date,é\n2020-01-01,2\n",
    ],
    ids=range(6),
)
def test_a_table_of_signs_and_numbers_keeps_its_text(text, encoding):
    reading = Reading()
    assert decode(PATH, text.encode(encoding), reading) == text
    assert bool(reading.notes) == (encoding == "cp1252" and not text.isascii())


@pytest.mark.parametrize("stated", ["cp1250", "windows-1250", "latin2", "shift_jis"])
def test_a_stated_code_page_is_used_unless_the_file_is_marked(stated):
    text = "asset,exposure\n" + ("トヨタ" if stated == "shift_jis" else "Plzeň ť") + ",1\n"
    for encoding in (stated, "utf-8-sig", "utf-16"):
        assert decode(PATH, text.encode(encoding), Reading(encoding=stated)) == text


def test_an_unknown_code_page_keeps_its_numbers_with_a_warning():
    text = decode(PATH, "asset,name,exposure\nA,Síť,12\n".encode("cp1250"), reading := Reading())
    assert text.endswith(",12\n")
    assert "`encoding`" in reading.notes[0]


def test_what_is_no_text_is_refused():
    with pytest.raises(InputError, match="no known encoding"):
        decode(PATH, b"a,b\n", Reading(encoding="klingon"))
    with pytest.raises(InputError, match="not UTF-8 text"):
        decode(PATH, bytes(range(256)) + bytes(300), Reading())
    PATH.write_bytes('name = "é"\n'.encode("cp1252"))
    with pytest.raises(InputError, match="not UTF-8 text"):
        read_text(PATH)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress, zipped])
def test_the_content_decides_the_compression_and_its_size_is_limited(pack, monkeypatch):
    content = b"1,2\n" * 50_000
    (path := Path("misnamed.csv.xz")).write_bytes(pack(content))
    assert read_bytes(path) == content
    monkeypatch.setattr(limits, "MOST_BYTES", 100_000)
    with pytest.raises(InputError, match="larger than the limit"):
        read_bytes(path)


def test_a_workbook_may_be_zipped_and_its_size_is_still_limited(monkeypatch):
    pd.DataFrame({"A": [1.5], "B": [2.5]}).to_excel("book.xlsx", index=False)
    PATH.write_bytes(zipped(Path("book.xlsx").read_bytes()))
    assert list(file_table(PATH, Reading()).rows) == [(2, [1.5, 2.5])]
    monkeypatch.setattr(limits, "MOST_BYTES", Path("book.xlsx").stat().st_size + 1000)
    with pytest.raises(InputError, match="once decompressed"):
        read_bytes(PATH)
