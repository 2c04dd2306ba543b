"""Give Typer a command's flags: those of the job's keys, and those of its groups of options."""

import dataclasses
import functools
import inspect
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from inspect import Parameter
from pathlib import Path
from typing import Annotated, Any, get_args

from pydantic import BeforeValidator
from pydantic.fields import FieldInfo
from typer import Option

from ..job.declarations import TABLES_WITH_FLAGS
from ..job.flags import Flag
from ..job.tables import help_text, marker
from .help import choices


@dataclass(frozen=True)
class KeyFlag:
    """The flag of a key, such as `--window` for the place ("fit", "window")."""

    place: tuple[str, ...]
    key: FieldInfo
    flag: Flag
    help: str

    @property
    def spelling(self) -> str:
        """The flag as it is typed. A switch that is not off by default has an opposite too."""
        name = self.place[-1].replace("_", "-")
        has_opposite = _simple_type(self.key) is bool and self.key.default is not False
        return self.flag.spelling or (f"--{name}/--no-{name}" if has_opposite else f"--{name}")

    @property
    def name(self) -> str:
        """The flag's name as an argument in Python."""
        return self.spelling.partition("/")[0].removeprefix("--").replace("-", "_")

    def parameter(self) -> Parameter:
        """The flag for Typer. Its default is None, which leaves the key's default to the job."""
        literals = [part for part in _parts(self.key.annotation) if isinstance(part, str)]
        option = Option(
            self.spelling,
            help=self.help.replace("`", ""),
            metavar=self.flag.metavar,
            autocompletion=choices(self.flag.choices.split() or literals),
            rich_help_panel=self.flag.heading,
        )
        kind = list[str] if self.flag.repeated else _simple_type(self.key)
        annotation = Annotated[kind | None, option]
        return Parameter(self.name, Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def key_flags(wanted: Sequence[str]) -> list[KeyFlag]:
    """The flags of these tables or keys, such as "portfolio" and "fit.as_of"."""
    found: dict[tuple[str, ...], KeyFlag] = {}
    for table_place, table in TABLES_WITH_FLAGS:
        for name, key in table.model_fields.items():
            place, flag = (*table_place, name), marker(key, Flag)
            if flag is None or not {place[0], ".".join(place)} & set(wanted):
                continue
            if first := found.get(place):  # [fit] has some keys for histories and for losses
                found[place] = replace(first, help=f"{first.help}  {help_text(key)}")
            else:
                found[place] = KeyFlag(place, key, flag, help_text(key))
    return list(found.values())


def flatten(
    command: Callable[..., None], keys: Sequence[str], omit: Sequence[str], defaults: Mapping
) -> Callable[..., None]:
    """The command with an argument for each flag, in place of `keys` and of its dataclasses."""
    flags = [flag for flag in key_flags(keys) if flag.name not in omit]
    groups, flat = {}, []
    for name, argument in inspect.signature(command).parameters.items():
        group: Any = argument.annotation
        if name == "keys":
            flat += [flag.parameter() for flag in flags]
        elif dataclasses.is_dataclass(argument.annotation):
            own = [x for x in inspect.signature(group).parameters.values() if x.name not in omit]
            groups[name] = group, [x.name for x in own]
            flat += [x.replace(default=defaults.get(x.name, x.default)) for x in own]
        else:
            flat.append(argument)

    @functools.wraps(command)
    def call(**given: Any) -> None:
        if flags:
            given["keys"] = _job_keys(flags, [given.pop(flag.name) for flag in flags])
        for name, (group, options) in groups.items():
            given[name] = group(**{option: given.pop(option) for option in options})
        command(**given)

    vars(call)["__signature__"] = inspect.Signature([x.replace(kind=x.KEYWORD_ONLY) for x in flat])
    call.__annotations__ = {x.name: x.annotation for x in flat}
    return call


def _job_keys(flags: Sequence[KeyFlag], values: Sequence[Any]) -> dict[str, Any]:
    """The values of the flags that were given, laid out as a job's tables."""
    job: dict[str, Any] = defaultdict(dict)
    for own, value in zip(flags, values, strict=True):
        if value is None:
            continue
        table = job
        for name in own.place[:-1]:
            table = table.setdefault(name, {})
        try:
            table[own.place[-1]] = own.flag.parse(value) if own.flag.parse else value
        except ValueError as error:
            from ...models.errors import InputError

            raise InputError(str(error)) from None
    return job


def _simple_type(key: FieldInfo) -> Any:
    """The type that Typer converts a flag to: the first that the key's annotation names."""
    written = marker(key, BeforeValidator) if key.annotation is Any else None
    parts = _parts(written.json_schema_input_type if written else key.annotation)
    return next((part for part in parts if part in (bool, int, float, Path, str)), str)


def _parts(annotation: Any) -> Iterator[Any]:
    """An annotation, and every type or literal within it."""
    yield annotation
    for inner in get_args(annotation):
        yield from _parts(inner)
