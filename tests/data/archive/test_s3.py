"""An archive in moto's S3 server, on loopback and with dummy keys."""

import json
import os
import threading
import time
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from itertools import count
from pathlib import Path

import pytest
import xarray
from distributed import Client, LocalCluster
from s3_server import BUCKET, BUSY, SECRET, s3_server
from support import LOOPBACK, case_job, installed_riskalloc, write_job

from riskalloc.cluster import ClusterError
from riskalloc.data.archive.integrity import find_damage
from riskalloc.data.files.location import Location
from riskalloc.models import InputError
from riskalloc.pipeline import allocate, contents, load, run

JOB = case_job("koike-hofert-m2-es-0.99", method="line", draws=4000)


@pytest.fixture(scope="module")
def faults():
    with s3_server() as found:
        yield found


@pytest.fixture
def bucket(faults):
    yield BUCKET
    faults.next, faults.answer, faults.pause = lambda: None, BUSY, 0


@pytest.mark.parametrize("when", ["before", "after"])
@pytest.mark.parametrize("answer", [None, ("400 Bad Request", "RequestTimeout")])
def test_writes_and_deletes_outlast_a_reset_or_a_time_out(answer, when, bucket, faults):
    location, faults.answer = Location.of(f"{bucket}/{when}-{bool(answer)}"), answer
    steps = {
        b"new": lambda: location.put("key", b"new", only_new=True),
        b"later": lambda: location.put("key", b"later"),
        None: lambda: location.delete("key"),
    }
    for expected, step in steps.items():
        before, faults.next = faults.failed, partial(next, iter([when]), None)
        step()
        assert (faults.failed - before, location.get(["key"])) == (1, [expected])


def test_a_conflict_is_not_taken_for_another_writers_object(bucket, faults):
    location = Location.of(f"{bucket}/conflict")
    faults.answer = "409 Conflict", "ConditionalRequestConflict"
    for content in (b"first", b"second"):
        faults.next = partial(next, iter(["before"]), None)
        location.put("key", content, only_new=True)
        assert location.get(["key"]) == [b"first"]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_download_may_take_as_long_as_it_progresses(bucket, faults):
    location = Location.of(f"{bucket}/slow")
    location.put("key", b"1234567")
    faults.pause = 20
    assert location.get(["key"]) == [b"1234567"]


@pytest.mark.slow
def test_a_run_outlasts_a_minute_without_its_store(bucket, faults):
    requests, ends = count(), []

    def outage():
        if next(requests) == 80:
            ends.append(time.monotonic() + 60)
        return "before" if ends and time.monotonic() < ends[0] else None

    faults.next = outage
    assert run(JOB, out=f"{bucket}/outage.zarr").to_dict() == run(JOB).to_dict()
    assert ends[0] < time.monotonic()


@pytest.mark.slow
def test_a_round_trip_with_worker_processes(bucket):
    out, expected = f"{bucket}/team/run.zarr", run(JOB).to_dict()
    done = installed_riskalloc(
        "run",
        write_job("job.json", JOB),
        "--out",
        out,
        "--cluster",
        "local",
        "--workers",
        2,
        "--json",
    )
    assert json.loads(done.stdout) == expected == load(out).to_dict()
    assert [path.name for path in Path().iterdir()] == ["job.json"]

    location = Location.of(out)
    assert SECRET not in done.stderr
    assert not any(SECRET.encode() in content for content in location.get(location.listing()))
    tree = xarray.open_datatree(location.target, engine="zarr")
    assert float(tree["allocations/case/total"]) == expected["allocations"]["case"]["total"]

    location.delete(next(key for key in location.listing() if "/line-" in key and "/loss/c" in key))
    assert len(find_damage(location)) == 1
    again = run(JOB, out=out)
    assert (again.to_dict(), again.archive) == (expected, out)
    assert again.reused == ("4 batches of the presample",)
    assert not find_damage(location)

    asked = allocate(out, event={"min": 8}, tolerance=0.05)
    assert asked.diagnostics["reused_draws"] and again["case"].samples().sizes["draw"]
    assert contents(out)["bytes"].sum() == sum(map(len, location.get(location.listing())))


@pytest.mark.slow
def test_a_worker_that_sees_other_storage_is_named(bucket):
    with HTTPServer(("127.0.0.1", 0), SimpleHTTPRequestHandler) as empty:
        threading.Thread(target=empty.serve_forever, daemon=True).start()
        elsewhere = {"AWS_ENDPOINT": f"http://127.0.0.1:{empty.server_port}"}
        with (
            LocalCluster(n_workers=1, **LOOPBACK) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            client.run(lambda changes: os.environ.update(changes), elsewhere)
            with pytest.raises(ClusterError, match=r"cannot see the archive s3://risk/other\.zarr"):
                run(JOB, out=f"{bucket}/other.zarr", cluster=client)
        empty.shutdown()


@pytest.mark.parametrize(
    "address",
    [
        f"s3://key:{SECRET}@risk/run",
        f"s3://risk/run?key={SECRET}",
        "ftp://a/b",
        Path("s3://risk/run"),
    ],
)
def test_an_address_with_a_credential_is_refused_without_repeating_it(address):
    with pytest.raises(InputError, match="s3://BUCKET/PREFIX") as refusal:
        Location.of(address)
    assert SECRET not in str(refusal.value)
