"""Archives on disks that lack hard links, or that fail for a while."""

import errno
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path

import pytest
from support import case_job

from riskalloc.data.archive.integrity import find_damage
from riskalloc.data.files import disk_store
from riskalloc.data.files.location import Location
from riskalloc.pipeline import load, run

JOB = case_job("koike-hofert-m2-es-0.99", method="line", draws=4000)


@pytest.fixture
def no_links(monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "link", refuse)


def test_a_run_needs_no_hard_links(no_links):
    assert run(JOB, out="run.zarr").to_dict() == run(JOB).to_dict() == load("run.zarr").to_dict()
    assert not list(Path().rglob("*.partial"))


def test_without_them_the_first_writer_still_wins(no_links):
    location, start = Location.of("shared"), threading.Barrier(8)

    def seen_by(writer):
        contents = []
        for number in range(40):
            start.wait()
            location.put(f"{number}/zarr.json", bytes([writer]) * 5000, only_new=True)
            contents += location.get([f"{number}/zarr.json"])
        return tuple(contents)

    with ThreadPoolExecutor(8) as pool:
        (contents,) = set(pool.map(seen_by, range(8)))
    assert set(map(len, contents)) == {5000}


def test_a_dead_writers_claim_lapses(no_links, monkeypatch):
    monkeypatch.setattr(disk_store, "_ABANDONED_SECONDS", 0.05)
    Path("run.zarr").mkdir()
    Path(f"run.zarr/zarr.{'0' * 32}.partial").touch()
    assert run(JOB, out="run.zarr").to_dict() == run(JOB).to_dict()


def test_a_disk_that_fails_now_and_then_changes_nothing(monkeypatch):
    calls, opened = count(1), Path.open

    def flaky(path, *arguments, **keywords):
        if "run.zarr" in path.parts and not next(calls) % 29:
            raise OSError(errno.ESTALE, "Stale file handle")
        return opened(path, *arguments, **keywords)

    monkeypatch.setattr(Path, "open", flaky)
    assert run(JOB, out="run.zarr").to_dict() == run(JOB).to_dict()
    assert next(calls) > 100
    assert not find_damage(Location.of("run.zarr"))
