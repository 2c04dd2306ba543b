"""What all the tables of a job share."""

import datetime
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from ...models.errors import InputError, suggestion


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise InputError(f"expected a number, not {str(value).lower()}.")
    return value


def _day(value: Any) -> str:
    """A date as YYYY-MM-DD, or the number of a period."""
    text = str(value).strip().removesuffix(" 00:00:00")
    if text.isascii() and text.isdigit() and len(text) != 8:
        return text
    try:
        return datetime.date.fromisoformat(text).isoformat()
    except ValueError:
        raise InputError(f"expected a date such as 2024-01-31, not {text!r:.40}.") from None


Whole = Annotated[int, BeforeValidator(_not_a_flag)]
Number = Annotated[float, BeforeValidator(_not_a_flag), Field(allow_inf_nan=False)]
Names = Annotated[list[str], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)]
Day = Annotated[str, BeforeValidator(_day)]


class Table(BaseModel):
    """A table of the job, which names the nearest key when it meets an unknown one."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                raise InputError(f"unknown key {key!r}. {suggestion(str(key), cls.model_fields)}")
        return given
