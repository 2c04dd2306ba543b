"""A cluster file: what to ask of a batch queue."""

import difflib
import os
import re
import tomllib
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from dask.utils import parse_bytes
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, model_validator

from .errors import ClusterError


def _word(text: str) -> str:
    """Allow only text that needs no quotes, since queues quote their directives differently."""
    if not re.fullmatch(r"[\w.@/][\w.@/:,+=-]*", text, re.ASCII):
        raise ValueError(f"it may hold only letters, digits and . _ @ / : , + = -, not {text!r}")
    return text


def one_line(text: str) -> str:
    """Return the text, unless it could start a new line of a script."""
    if not text.isprintable():
        raise ValueError(f"it must be one line of text, not {text!r}")
    return text


def _variable(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z_]\w*", text, re.ASCII):
        raise ValueError("it must be a variable's name alone, with no value")
    return text


def _memory(text: str) -> str:
    if not re.fullmatch(r"[\d.]+ ?[MGT]i?B?", text, re.IGNORECASE) or parse_bytes(text) < 10**8:
        raise ValueError(f'it must be a size of 100MB or more, such as "8GB", not {text!r}')
    return text


def _walltime(text: str) -> str:
    if not re.fullmatch(r"\d+:[0-5]\d:[0-5]\d", text):
        raise ValueError(f'it must be hours, minutes and seconds, such as "02:00:00", not {text!r}')
    return text


Variable = Annotated[str, AfterValidator(_variable)]
Word = Annotated[str, AfterValidator(_word)]
Line = Annotated[str, AfterValidator(one_line)]
Memory = Annotated[str, AfterValidator(_memory)]
Walltime = Annotated[str, AfterValidator(_walltime)]
Count = Annotated[int, Field(ge=1)]


class _Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True)


class Driver(_Table):
    """The job that `submit` queues. It only plans and combines, but must outlast the workers."""

    cores: Count = 1
    memory: Memory = "4GB"
    walltime: Walltime | None = None
    queue: Word | None = None


class ClusterSpec(_Table):
    """The keys of a cluster file. Cores, memory and walltime are for one worker job."""

    kind: Literal["slurm", "pbs", "sge", "lsf", "htcondor"]
    cores: Count
    memory: Memory
    walltime: Walltime = "01:00:00"
    queue: Word | None = None
    account: Word | None = None
    interface: Word | None = None
    processes: Count | None = None
    jobs: Count | None = None
    min_jobs: Annotated[int, Field(ge=0)] | None = None
    max_jobs: Count | None = None
    wait: Annotated[float, Field(gt=0)] = 1800
    tls: bool = True
    python: Line | None = None
    prologue: list[Line] = Field(default_factory=list)
    directives: list[Line] = Field(default_factory=list)
    environment: list[Variable] = Field(default_factory=list)
    logs: Word = "riskalloc-logs"
    shared: Line = "."
    driver: Driver = Driver()

    @property
    def job_range(self) -> tuple[int, int]:
        """The fewest and the most worker jobs."""
        fixed = self.jobs or 1
        return (self.min_jobs or 0, self.max_jobs) if self.max_jobs else (fixed, fixed)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.jobs and self.max_jobs) or (self.min_jobs is not None and not self.max_jobs):
            raise ValueError("give 'jobs' for a fixed size, or 'max_jobs' and perhaps 'min_jobs'")
        if self.job_range[0] > self.job_range[1]:
            raise ValueError("'min_jobs' is above 'max_jobs'")
        if self.cores % (self.processes or 1):
            raise ValueError("'processes' must divide 'cores'")
        if self.kind == "htcondor" and (self.queue or self.driver.queue):
            raise ValueError("HTCondor has no queues: choose machines with 'directives'")
        if self.kind == "htcondor" and not all("=" in line for line in self.directives):
            raise ValueError("each of HTCondor's 'directives' must read NAME = VALUE")
        return self


def names_file(where: Any) -> bool:
    """Whether `where` is meant as a cluster file."""
    if isinstance(where, str):
        return where.casefold().endswith(".toml") or (
            where not in ("threads", "local") and os.path.isfile(where)
        )
    return isinstance(where, os.PathLike)


def read_spec(path: str | os.PathLike[str]) -> ClusterSpec:
    """The cluster that a TOML file describes."""
    try:
        content = Path(path).expanduser().read_bytes()
        encoding = "utf-16" if content.startswith((BOM_UTF16_LE, BOM_UTF16_BE)) else "utf-8-sig"
        return ClusterSpec.model_validate(tomllib.loads(content.decode(encoding)))
    except OSError as error:
        raise ClusterError(f"{path}: the cluster file cannot be read ({error.strerror}).") from None
    except ValidationError as error:
        problem = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
        keys = [str(key) for key in problem["loc"]]
        rule = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
        if problem["type"] == "extra_forbidden":
            known = list((Driver if len(keys) > 1 else ClusterSpec).model_fields)
            near = difflib.get_close_matches(keys[-1], known, n=1)
            hint = f"Did you mean {near[0]!r}?" if near else f"Choose from: {', '.join(known)}"
            rule = f"unknown key. {hint}"
        elif problem["type"] == "missing":
            rule = "this key is required. Add it"
        place = ", ".join(filter(None, (str(path), ".".join(keys))))
        raise ClusterError(f"{place}: {rule}{'' if rule.endswith('?') else '.'}") from None
    except (ValueError, RecursionError) as error:
        raise ClusterError(f"{path}: this is not a valid TOML cluster file: {error}.") from None
