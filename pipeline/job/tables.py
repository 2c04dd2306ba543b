"""What keys are declared with: the base of a job's tables, their types and their markers.

`riskalloc allocate --help` imports this file, so it loads no numerical library. A check here raises
`ValueError`, which `validated` words as an `InputError` with the key's place.
"""

import datetime
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator
from pydantic.fields import FieldInfo

from .flags import Flag

Marker = TypeVar("Marker")


class Table(BaseModel):
    """A table of the job, which names the nearest key when it meets an unknown one."""

    model_config = ConfigDict(frozen=True, extra="forbid", use_attribute_docstrings=True)

    @model_validator(mode="before")
    @classmethod
    def _check_keys_are_known(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                from ...models.errors import suggestion

                raise ValueError(f"unknown key {key!r}. {suggestion(str(key), cls.model_fields)}")
        return given


@dataclass(frozen=True)
class Default:
    """Marks a key whose default depends on the job, and gives that default in words."""

    text: str


@dataclass(frozen=True)
class OnlyFor:
    """Marks a key of [data] that only some kinds of data take."""

    kinds: tuple[str, ...]
    noun: str
    fix: str = "Remove it."


def marker(key: FieldInfo, kind: type[Marker]) -> Marker | None:
    """The key's marker of this kind, if it has one."""
    return next((found for found in key.metadata if isinstance(found, kind)), None)


def manual_text(key: FieldInfo) -> str:
    """The key's meaning and any choices of its flag, on one line of Markdown."""
    text, flag = " ".join((key.description or "").split()), marker(key, Flag)
    if flag and flag.choices:
        text += f" Choose from {', '.join(f'`{name}`' for name in flag.choices.split())}."
    return text


def help_text(key: FieldInfo) -> str:
    """The key's meaning and default, without links to the manual."""
    text, default = re.sub(r"\[([^][]*)\]\(\S*?\)", r"\1", manual_text(key)), default_text(key)
    return text if default in ("", "false") else f"{text}  [default: {default}]"


def default_text(key: FieldInfo) -> str:
    """The key's default as the manual and `--help` show it, or "" if it has none."""
    if stated := marker(key, Default):
        return stated.text
    if isinstance(key.default, str):
        return f"`{key.default}`"
    if isinstance(key.default, bool):
        return str(key.default).lower()
    return f"{key.default:,g}" if isinstance(key.default, int | float) else ""


def written(kind: Any) -> BeforeValidator:
    """Gives editors and flags the type in a job's file, of a key that is checked where it is used.

    From Python, such a key may also be an object, such as a DataFrame in place of a path.
    """
    return BeforeValidator(lambda value: value, json_schema_input_type=kind)


def _refuse_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"expected a number, not {str(value).lower()}.")
    return value


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _day(value: Any) -> str:
    """A date as YYYY-MM-DD, or the number of a period."""
    text = str(value).strip().removesuffix(" 00:00:00")
    if text.isascii() and text.isdigit() and len(text) != 8:
        return text
    try:
        return datetime.date.fromisoformat(text).isoformat()
    except ValueError:
        raise ValueError(f"expected a date such as 2024-01-31, not {text!r:.40}.") from None


def _currency(text: str) -> str:
    if re.fullmatch("[A-Z]{3}", code := text.strip().upper()):
        return code
    raise ValueError(f"unknown currency {text!r:.40}. Give a code of three letters, such as USD.")


Whole = Annotated[int, BeforeValidator(_refuse_boolean)]
Number = Annotated[float, BeforeValidator(_refuse_boolean), Field(allow_inf_nan=False)]
Names = Annotated[list[str], BeforeValidator(_as_list, json_schema_input_type=str | list[str])]
Day = Annotated[str, BeforeValidator(_day, json_schema_input_type=str | int)]
Currency = Annotated[str, AfterValidator(_currency)]
File = Annotated[Any, written(Path)]
