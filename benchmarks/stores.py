"""The objects and S3 requests of an archive, against those of the first release.

That release is taken from git, and the store is the tests' S3 server, so the `test` and `s3` extras
are needed too.
"""

import logging
import os
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from riskalloc.data.files.location import Location
from tests.s3_server import BUCKET, s3_server

from .harness import Finding, Panel, released

_FIRST_RELEASE = "25f17038c5470b776f39bc5cd1600ad99b53f5ff"
_SMALL = """
from riskalloc.data import demo_portfolio
prices, holdings = demo_portfolio(assets=12, days=400)
asked = {"var99": {"measure": "var", "level": 0.99}, "es975": {"measure": "es", "level": 0.975}}
job = {"data": {"prices": prices}, "portfolio": {"holdings": holdings}, "allocate": asked}
"""
# Its batches are small, so that it has as many as 30 million draws of 500 assets.
_LARGE = """
from riskalloc.data import demo_portfolio
from riskalloc.tasks.methods.line.method import LineSampling
LineSampling.first_batch = lambda *_: 64
asked = {"var": {"measure": "var", "level": 0.99, "draws": 10**6}}
job = {"data": {"prices": demo_portfolio(assets=12, days=400)[0]}, "allocate": asked}
job["archive"] = {"keep_samples": 256}
"""
# The first release has only the static model, which `copula_likelihood` selects, and no refits.
_RUN = """
import sys
from riskalloc.pipeline import run
from riskalloc.pipeline.job.allocation_table import AllocationTable
for table in asked.values() if "refits" in AllocationTable.model_fields else ():
    table["refits"] = 0
run(job | {"fit": {"copula_likelihood": "pairwise"}}, out=sys.argv[1])
"""
_COUNTED = ("objects", "requests", "requests of a restart")


def requests(panel: Panel) -> Iterator[Finding]:
    logging.getLogger("werkzeug").disabled = True
    earlier = released(_FIRST_RELEASE, panel.folder)
    for name, script, target in (("a small job", _SMALL, 3), ("1,000 batches", _LARGE, 10)):
        before, now = (_counts(script, folder) for folder in (earlier, panel.folder))
        for what, old, new in zip(_COUNTED, before, now, strict=True):
            yield Finding(f"{name}: fewer {what}", old / new, target, f"{new:,} against {old:,}")


def _counts(script: str, folder: Path) -> list[int]:
    """A riskalloc in `folder` is imported before the installed one."""
    with s3_server() as server:
        out, made = f"{BUCKET}/{os.urandom(4).hex()}.zarr", []
        for _ in range(2):
            seen = []
            server.next = partial(seen.append, None)
            subprocess.run([sys.executable, "-c", script + _RUN, out], cwd=folder, check=True)
            made.append(len(seen))
        return [len(Location.of(out).listing()), *made]
