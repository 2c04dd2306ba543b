"""Read a job from TOML, JSON or a mapping, and word what is wrong with it."""

import datetime
import json
import os
import tomllib
from collections import Counter
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from ...data.files.arrow_tables import with_pandas_tables
from ...data.files.limits import check_nesting, too_deep
from ...data.files.location import Location
from ...data.files.text import read_text
from ...data.model_files import named_files
from ...models.errors import InputError, blamed_on
from ...tasks.question import Question
from .allocation_table import HISTORICAL
from .keys import JobTable
from .tables import Table

AnyTable = TypeVar("AnyTable", bound=Table)
DEFAULT_REFITS = 20


class Job(JobTable):
    """A valid job, which knows the file that it came from, if any."""

    _file: Path | None = None

    def model_post_init(self, context: Any) -> None:
        self._file = context

    @property
    def file(self) -> Path | None:
        """The file that the job came from, if any."""
        return self._file

    @cached_property
    def questions(self) -> list[Question]:
        """The allocations' questions. Each has refits by default, if they apply to it."""
        fitted = self.fit is not None and getattr(self.fit, "parameters", None) is None
        questions = []
        for name, table in self.allocate.items():
            question = replace(table.question, name=name, place=self.place("allocate", name))
            if fitted and question.method not in HISTORICAL and table.refits is None:
                question = replace(question, refits=DEFAULT_REFITS)
            questions.append(question)
        return questions

    def located(self, source: Any) -> Any:
        """A path in the job, taken relative to the job's file. Anything else is left as it is."""
        if not isinstance(source, str | os.PathLike):
            return source
        path = Path(source).expanduser()
        return self.file.parent / path if self.file else path

    def archive_at(self, place: Any) -> Location:
        """An archive that the job names."""
        if not isinstance(place, str | os.PathLike):
            raise InputError(f"should be the path of an archive, not {place!r:.40}.")
        return Location.of(place if "://" in str(place) else self.located(place))

    def files(self) -> list[Path]:
        """The job's own file, and the files that it names."""
        own = self.data
        data = [*own.sources, own.exchange_rates, own.implied_volatilities] if own else []
        keys = ("holdings", "benchmark", "reference", "factors", "loadings", "limits")
        held = [getattr(self.portfolio, key) for key in keys]
        held += [
            getattr(self.credit, x, None)
            for x in ("loans", "ratings", "sector_correlation", "loadings")
        ]
        sources = map(
            self.located,
            (
                *data,
                *held,
                self.backtest.books,
                self.backtest.profits,
                *named_files(self.model).values(),
            ),
        )
        return [source for source in (self.file, *sources) if isinstance(source, Path)]

    def place(self, *keys: str) -> str:
        """Where a key is, for messages."""
        return _place(self.file, keys)

    def blamed(self, *keys: str) -> AbstractContextManager[None]:
        """Prefix any `InputError` with the place of these keys."""
        return blamed_on(self.place(*keys))

    def record(self) -> dict[str, Any]:
        """The job as JSON data. The archive holds a stated model as arrays, so it is left out."""
        record: dict[str, Any] = {
            "seed": self.seed,
            "portfolio": dict(self.portfolio),
            "archive": dict(self.archive),
        }
        if self.portfolio.implied_volatility == "moving":
            del record["portfolio"]["implied_volatility"]
        if self.data is not None:
            record |= {"data": dict(self.data), "fit": dict(self.fit or {})}
        if self.credit is not None:
            listed = isinstance(self.credit.loans, list | tuple)
            record["credit"] = dict(self.credit) | ({"loans": "<list>"} if listed else {})
        if self.backtest.model_fields_set:
            record["backtest"] = dict(self.backtest)
        record["allocate"] = {question.name: question.to_table() for question in self.questions}
        if self.curves:
            record["curves"] = {name: dict(table) for name, table in self.curves.items()}
        if self.optimise and self.optimise.candidates:
            record["optimise"] = {"candidates": self.optimise.candidates}
        if self.clearing:
            record["clearing"] = dict(self.clearing)
        if self.stress:
            record["stress"] = {name: dict(table) for name, table in self.stress.items()}
        if self.portfolio.books is not None:  # each book records its own
            record["portfolio"]["books"] = True
        return _json_data(record)


def read_job(source: Any, **fit: Any) -> Job:
    """The job in a TOML or JSON file, or in a mapping with the same keys.

    Any of these keys of [fit] that is given takes the place of the job's own.
    """
    if not isinstance(source, Mapping | str | os.PathLike):
        raise InputError(f"a job must be a path or a mapping, not {type(source).__name__}.")
    file = None if isinstance(source, Mapping) else Path(source)
    content = dict(source) if isinstance(source, Mapping) else _parse(Path(source))
    check_nesting(file or "the job", content if isinstance(content, dict | list) else ())
    if isinstance(content, dict):
        content = with_pandas_tables({k: x for k, x in content.items() if k != "$schema"})
    fit = {key: value for key, value in fit.items() if value is not None}
    if isinstance(place := fit.get("parameters"), str | os.PathLike) and "://" not in str(place):
        fit["parameters"] = Path(place).expanduser().absolute() if file else place
    if fit and isinstance(content, dict) and isinstance(own := content.get("fit", {}), Mapping):
        content["fit"] = {**own, **fit}
    return validated(Job, content, file)


def validated(table: type[AnyTable], content: Any, file: Path | None = None) -> AnyTable:
    """The table of these keys from this file, or an error that names the first key at fault."""
    try:
        return table.model_validate(content, context=file)
    except ValidationError as error:
        problem = error.errors()[0]
        # Pydantic also names the branch of a union that it tried, by its validating function.
        keys = tuple(str(key) for key in problem["loc"] if not str(key).startswith("function-"))
        place = _place(file, keys)
        raise InputError(": ".join(filter(None, (place, _problem_text(problem))))) from None


def _parse(file: Path) -> Any:
    text = read_text(file)
    is_json = file.suffix.casefold() == ".json" or text.lstrip().startswith("{")
    try:
        return json.loads(text, object_pairs_hook=_json_table) if is_json else tomllib.loads(text)
    except RecursionError:
        raise too_deep(file) from None
    except ValueError as error:
        hint = "Correct it there."
        if {".csv", ".tsv"} & {suffix.casefold() for suffix in file.suffixes}:
            hint = "For a price file with no job, use `riskalloc allocate`."
        syntax = "JSON" if is_json else "TOML"
        raise InputError(f"{file}: this is not a valid {syntax} job: {error}. {hint}") from None


def _json_table(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, count in Counter(key for key, _ in pairs).items():
        if count > 1:
            raise ValueError(f"duplicate key {key!r}")
    return dict(pairs)


def _place(file: Path | None, keys: tuple[str, ...]) -> str:
    return ", ".join(filter(None, (str(file or ""), ".".join(keys))))


def _problem_text(problem: Any) -> str:
    if problem["type"] == "value_error":
        return str(problem["ctx"]["error"])
    if problem["type"] == "missing":
        return "this key is required. Add it."
    rule = problem["msg"].removeprefix("Input ").split(", unable")[0].split(", got")[0]
    if problem["type"] in ("model_type", "dict_type"):
        rule = "should be a table"
        if problem["loc"][:1] == ("stress",) and len(problem["loc"]) == 2:
            rule += ", under a heading such as [stress.crash]"
        if problem["loc"][:1] == ("allocate",) and len(problem["loc"]) == 2:
            rule += ", under a heading such as [allocate.var99]"
    return f"{rule}, not {problem['input']!r:.60}."


def _json_data(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _json_data(item) for key, item in value.items() if item is not None}
    if isinstance(value, datetime.date):
        return value.isoformat()
    if callable(value):
        return f"<function {getattr(value, '__qualname__', type(value).__qualname__)}>"
    if isinstance(value, list | tuple):
        return [_json_data(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value if isinstance(value, str | int | float) else f"<{type(value).__name__}>"
