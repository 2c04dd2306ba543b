"""Build a margin, copula or position from its table in a job, checking names and numbers."""

import dataclasses
import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, TypeVar

from .errors import InputError, suggestion

Family = TypeVar("Family")


def from_table(table: Any, families: Mapping[str, type[Family]], tag: str = "family") -> Family:
    """The member of `families` that `table` describes: its name under `tag`, and its parameters."""
    if not isinstance(table, Mapping) or tag not in table:
        raise InputError(f"expected a table with a {tag!r} key, one of: {', '.join(families)}.")
    parameters = dict(table)
    name = str(parameters.pop(tag))
    if name not in families:
        raise InputError(f"unknown {tag} {name!r}. {suggestion(name, families)}")
    family: Any = families[name]
    fields = {field.name: field for field in dataclasses.fields(family) if field.init}
    for key in parameters:
        if key not in fields:
            raise InputError(f"{name} has no parameter {key!r}. {suggestion(key, fields)}")
    for key, field in fields.items():
        if key not in parameters and field.default is dataclasses.MISSING:
            raise InputError(f"{name} needs the parameter {key!r}. Add it.")
    return family(**parameters)


def table_of(member: Any) -> dict[str, Any]:
    """The table from which `from_table` builds `member`. Parameters that are None are left out."""
    table = {"family": member.family}
    for field in dataclasses.fields(member):
        if field.init and (value := getattr(member, field.name)) is not None:
            table[field.name] = value.to_table() if hasattr(value, "to_table") else value
    return table


def check_listed(member: object, family: str, families: Mapping[str, type], listing: str) -> None:
    """Refuse an instance of a class that is not the one listed under its family's name."""
    if families.get(family) is not type(member):
        raise InputError(
            f"{type(member).__name__} is not a known family, so its own behaviour would be "
            f"ignored. Give the class a `family` name of its own, and list it in {listing}."
        )


def checked_number(name: str, value: Any, *, positive: bool = False) -> float:
    """`value` as a float, if it is a finite number."""
    real = isinstance(value, float) or (isinstance(value, Real) and not isinstance(value, bool))
    if not (real and math.isfinite(value)):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    if positive and float(value) <= 0:
        raise InputError(f"{name} must be above 0, not {value!r}.")
    return float(value)
