import json
import re
import tomllib
from pathlib import Path

import pytest
from jsonschema import Draft7Validator
from support import ROOT, riskalloc

from riskalloc.models import InputError
from riskalloc.pipeline import run
from riskalloc.pipeline.job.schema import job_schema

VALIDATOR = Draft7Validator(job_schema())
JOB = {
    "model": {"margins": {"A": {"family": "normal"}}},
    "allocate": {"x": {"measure": "es", "level": 0.9}},
}


def valid_jobs():
    texts = [path.read_text(encoding="utf-8") for path in (ROOT / "examples").rglob("*.toml")]
    for page in (ROOT / "docs").rglob("*.md"):
        texts += re.findall(r"^```toml\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)
    jobs = [job for job in map(tomllib.loads, texts) if "kind" not in job]
    for name in ("cases", "faults", "positions"):
        jobs += [x["job"] for x in json.loads((ROOT / f"tests/reference/{name}.json").read_text())]
    return json.loads(json.dumps(jobs, default=str))  # editors take TOML's dates for text


def test_every_example_and_reference_job_is_valid():
    Draft7Validator.check_schema(VALIDATOR.schema)
    jobs = valid_jobs()
    assert len(jobs) > 150
    assert [error.message for job in jobs for error in VALIDATOR.iter_errors(job)] == []


@pytest.mark.parametrize(
    "fault",
    [
        {"sed": 1},
        {"seed": -1},
        {"portfolio": {"groupby": "a"}},
        {"fit": {"model": "dynamo"}},
        {"allocate": {"x": {"measure": "cvarr", "level": 0.9}}},
        {"allocate": {"x": {"measure": "es", "level": 99}}},
        {"allocate": {"x": {"measure": "es", "level": 0.9, "method": "lines"}}},
        {"allocate": {"x": {"measure": "es", "level": 0.9, "tolerance": 2}}},
        {"allocate": {"x": {"event": [{"minimum": 1}]}}},
        {"model": {"margins": {"A": {"family": "normal", "sd": 1}}}},
        {"model": {"margins": {"A": {"family": "student_t"}}}},
        {"model": JOB["model"] | {"copula": {"family": "clayton", "df": 2}}},
    ],
    ids=str,
)
def test_what_a_run_refuses_an_editor_marks(fault):
    assert not VALIDATOR.is_valid(JOB | fault)
    with pytest.raises(InputError):
        run(JOB | fault)


@pytest.mark.slow
def test_a_job_may_name_the_schema_that_the_command_writes():
    riskalloc("schema", "--out", "job.schema.json")
    job = {"$schema": "job.schema.json", **JOB}
    Draft7Validator(json.loads(Path("job.schema.json").read_text())).validate(job)
    assert run(job)["x"].total == run(JOB)["x"].total
