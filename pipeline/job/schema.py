"""A JSON Schema of the job, for editors. It checks keys and types, and a run checks the rest."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

from ...data.holdings.contracts import FUTURES
from ...models.copulas import COPULAS
from ...models.margins import MARGINS
from ...models.measures.risk import MEASURES, OTHER_NAMES, STATISTICS
from ...models.measures.shortfall.families import FAMILIES as LOSSES
from ...models.positions import POSITIONS
from ...tasks.fit import loss_copulas, loss_families
from ...tasks.methods import METHODS
from .fit_tables import HistoryFit, LossFit
from .keys import KINDS, JobTable
from .meanings import MEANINGS

Schema = dict[str, Any]

_TEXT, _NUMBER, _TABLE = {"type": "string"}, {"type": "number"}, {"type": "object"}
_DAY = {"type": ["string", "integer"]}


def job_schema() -> Schema:
    """In draft 7, which editors of TOML and JSON all read."""
    root = JobTable.model_json_schema(ref_template="#/definitions/{model}")
    tables = root.pop("$defs") | {"FitTable": _fit_table()}
    stated = _stated_types()
    for name, table in (*tables.items(), ("JobTable", root)):
        for key, own in table["properties"].items():
            found = stated.get(name, {}).get(key) or _plain(own)
            default = {} if own.get("default") in (None, {}) else {"default": own["default"]}
            default = {} if name == "JobTable" and key != "seed" else default
            table["properties"][key] = found | default | {"description": MEANINGS[name][key]}
        table.pop("description", None)
    root["properties"]["$schema"] = _TEXT | {"description": "Where an editor finds this schema."}
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        **root,
        "title": "riskalloc job",
        "definitions": tables | {"Margin": _margin()},
    }


def _plain(own: Schema) -> Schema:
    """TOML has no null, but JSON may spell out a key that is not set."""
    bounds = {"ge": "minimum", "le": "maximum", "gt": "exclusiveMinimum", "lt": "exclusiveMaximum"}
    found = {bounds.get(k, k): x for k, x in own.items() if k not in ("title", "default")}
    if "$ref" in found:  # draft 7 passes over whatever stands beside it
        return {"allOf": [found]}
    return found | ({"anyOf": list(map(_plain, found["anyOf"]))} if "anyOf" in found else {})


def _fit_table() -> Schema:
    keys = [table.model_json_schema()["properties"] for table in (LossFit, HistoryFit)]
    both = keys[0] | keys[1]
    for key in ("margin", "copula", "volatility"):  # their defaults depend on other keys
        both[key].pop("default")
    return _closed(both)


def _stated_types() -> dict[str, dict[str, Schema]]:
    """Of the keys that take Python objects too, or several spellings."""
    names, level = _several(_TEXT), _several(_NUMBER | {"minimum": 0.5, "exclusiveMaximum": 1})
    margins = _several(_among(["auto", "t", *loss_families.FAMILIES]))
    measure = {"measure": _among([*STATISTICS, *OTHER_NAMES]), "level": level}
    statistic = {"anyOf": [_TEXT, _closed(measure)]}
    constraint = {"weights": _each(_NUMBER), "asset": _TEXT, "level": level}
    position = {"kind": _among([*POSITIONS, *FUTURES]), "position": _TEXT, "asset": _TEXT}
    options = sorted({key for method in METHODS for key in method.options})
    methods = [name for method in METHODS for name in (method.name, *method.aliases)]
    files: dict[str, Schema] = dict.fromkeys((*KINDS, "exchange_rates"), _TEXT)
    return {
        "JobTable": {"model": _model(), "fit": {"allOf": [{"$ref": "#/definitions/FitTable"}]}},
        "DataTable": {**files, "columns": names, "differences": names, "reviewed": names},
        "FitTable": {
            "margin": margins,
            "margins": _each(margins),
            "copula": _several(_among(["auto", "skew_t", *loss_copulas.FAMILIES])),
            "as_of": _DAY,
            "parameters": _TEXT,
        },
        "PortfolioTable": {
            "holdings": _TEXT,
            "positions": {"type": "array", "items": _TABLE | {"properties": position}},
            "books": {"anyOf": [names, _TABLE]},
            "group_by": names,
            "benchmark": {"anyOf": [_TEXT, _each(_NUMBER)]},
            "as_of": _DAY,
            "factors": names,
            "loadings": {"anyOf": [_TEXT, _each(_each(_NUMBER))]},
            "limits": {"anyOf": [_TEXT, {"type": "array", "items": _TABLE}]},
        },
        "AllocationTable": {
            "measure": _among([*MEASURES, *OTHER_NAMES]),
            "level": level,
            "loading": _NUMBER,
            "power": _NUMBER,
            "event": _several(_closed(constraint | {"min": _NUMBER, "max": _NUMBER})),
            "statistic": statistic,
            "statistics": _each(statistic),
            "loss": {"anyOf": [_among(LOSSES), _family(LOSSES)]},
            "method": _among(["auto", *methods]),
            "options": _closed({key: {} for key in options}),
        },
        "BacktestTable": {"start": _DAY, "books": _TEXT},
        "StressTable": {"start": _DAY, "end": _DAY},
    }


def _model() -> Schema:
    margin = {"$ref": "#/definitions/Margin"}
    from_file = _TABLE | {"properties": {"file": _TEXT}, "required": ["file", "family"]}
    return _closed(
        {
            "copula": _family(COPULAS, "assets", "survival"),
            "margins": {"anyOf": [_each(margin), from_file]},
            "garch": _each(_each(_NUMBER)),
            "factor_garch": _TABLE,
        }
    )


def _margin() -> Schema:
    of_scipy = {"properties": {"family": _TEXT | {"pattern": r"^scipy\."}}, "required": ["family"]}
    return {"anyOf": [_family(MARGINS, "zero", "layer", "net_of"), _TABLE | of_scipy]}


def _family(families: Mapping[str, Any], *shared: str) -> Schema:
    """A table that names one of these dataclasses, and has only its parameters."""
    rules = []
    for name, family in families.items():
        fields = [field for field in dataclasses.fields(family) if field.init]
        keys = {field.name: _NUMBER if field.type is float else {} for field in fields}
        needed = [field.name for field in fields if field.default is dataclasses.MISSING]
        own = _closed({key: {} for key in ("family", *shared)} | keys) | {"required": needed}
        rules.append({"if": {"properties": {"family": {"const": name}}}, "then": own})
    named = {"properties": {"family": _among(families)}, "required": ["family"]}
    return _TABLE | named | {"allOf": rules}


def _among(names: Iterable[str]) -> Schema:
    return {"enum": list(dict.fromkeys(names))}


def _several(one: Schema) -> Schema:
    return {"anyOf": [one, {"type": "array", "items": one}]}


def _each(one: Schema) -> Schema:
    return _TABLE | {"additionalProperties": one}


def _closed(keys: Mapping[str, Schema]) -> Schema:
    return _TABLE | {"properties": dict(keys), "additionalProperties": False}
