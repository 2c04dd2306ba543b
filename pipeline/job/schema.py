"""A JSON Schema of the job, for editors. It checks keys and types, and a run checks the rest."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from ...data.holdings.contracts import FUTURES
from ...data.margin_files import FILE_KEYS
from ...models.copulas import TableCopula
from ...models.margins import MARGINS, moments
from ...models.measures.risk import MEASURES, OTHER_NAMES, STATISTICS
from ...models.measures.shortfall.families import FAMILIES as LOSSES
from ...models.positions import POSITIONS
from ...models.trees import STATED_COPULAS
from ...tasks.fit import loss_copulas, loss_families
from ...tasks.methods import METHODS
from .allocation_table import AllocationTable
from .declarations import StatisticKeys
from .fit_tables import LossFit
from .keys import JobTable, PortfolioTable
from .tables import Default, Table, help_text, marker

Schema = dict[str, Any]

_TEXT, _NUMBER, _TABLE = {"type": "string"}, {"type": "number"}, {"type": "object"}
_BOUNDS = {"ge": "minimum", "le": "maximum", "gt": "exclusiveMinimum", "lt": "exclusiveMaximum"}


def job_schema() -> Schema:
    """The job's schema in draft 7, which editors of TOML and JSON all read."""
    root = JobTable.model_json_schema(
        ref_template="#/definitions/{model}", schema_generator=_ForEditors
    )
    root["properties"]["model"] |= _model()
    root["properties"]["$schema"] = _TEXT | {"description": "Where an editor finds this schema."}
    root["definitions"] = root.pop("$defs") | {"Margin": _margin()}
    return {"$schema": "http://json-schema.org/draft-07/schema#", **root, "title": "riskalloc job"}


class _ForEditors(GenerateJsonSchema):
    def model_schema(self, schema: Any) -> Schema:
        table, listed = super().model_schema(schema), _listed_types().get(schema["cls"], {})
        for name, key in schema["cls"].model_fields.items():
            own = listed.get(name) or _in_draft_7(table["properties"][name])
            if isinstance(key.default, str | int | float) and not marker(key, Default):
                own = own | {"default": key.default}
            table["properties"][name] = own | {"description": help_text(key)}
        return table


def _in_draft_7(own: Schema) -> Schema:
    if "$ref" in own:  # draft 7 passes over whatever stands beside it
        return {"allOf": [{"$ref": own["$ref"]}]}
    found = {_BOUNDS.get(k, k): x for k, x in own.items() if k not in ("title", "default")}
    return found | ({"anyOf": list(map(_in_draft_7, found["anyOf"]))} if "anyOf" in found else {})


def _listed_types() -> dict[type[Table], dict[str, Schema]]:
    """The types of the keys that name what the library lists, such as its families and methods."""
    margins = _several(_among(["auto", "t", *loss_families.FAMILIES]))
    level = _several(_NUMBER | {"minimum": 0.5, "exclusiveMaximum": 1})
    constraint = {"weights": _each(_NUMBER), "asset": _TEXT, "level": level}
    position = {"kind": _among([*POSITIONS, *FUTURES]), "position": _TEXT, "asset": _TEXT}
    methods = [name for method in METHODS for name in (method.name, *method.aliases)]
    return {
        LossFit: {
            "margin": margins,
            "margins": _each(margins),
            "copula": _several(_among(["auto", *loss_copulas.FAMILIES])),
        },
        PortfolioTable: {
            "positions": {"type": "array", "items": _TABLE | {"properties": position}}
        },
        StatisticKeys: {"measure": _among([*STATISTICS, *OTHER_NAMES])},
        AllocationTable: {
            "measure": _among([*MEASURES, *OTHER_NAMES]),
            "event": _several(_closed(constraint | {"min": _NUMBER, "max": _NUMBER})),
            "loss": {"anyOf": [_among(LOSSES), _family(LOSSES)]},
            "method": _among(["auto", *methods]),
            "options": _closed({key: {} for method in METHODS for key in method.options}),
        },
    }


def _model() -> Schema:
    margin = {"$ref": "#/definitions/Margin"}
    from_file = _TABLE | {"properties": {"file": _TEXT}, "required": ["file", "family"]}
    return _closed(
        {
            "copula": _family({**STATED_COPULAS, "table": TableCopula}, "assets", "survival"),
            "margins": {"anyOf": [_each(margin), from_file]},
            "garch": _each(_each(_NUMBER)),
            "factor_garch": _TABLE,
            "combinations": _each(_each(_NUMBER)),
        }
    )


def _margin() -> Schema:
    of_scipy = {"properties": {"family": _TEXT | {"pattern": r"^scipy\."}}, "required": ["family"]}
    shared: Schema = {key: {} for key in ("zero", "layer", "net_of")}
    by_moments = {"family": _among(moments.FAMILIES)} | dict.fromkeys(moments.KEYS, _NUMBER)
    others = [_closed(shared | by_moments) | {"required": list(by_moments)}]
    for family, keys in FILE_KEYS.items():
        own = {"family": _among([family])} | dict.fromkeys(keys, _TEXT)
        others.append(_closed(shared | own) | {"required": ["family", "file"]})
    return {"anyOf": [_family(MARGINS, *shared), _TABLE | of_scipy, *others]}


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
