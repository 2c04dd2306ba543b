"""The rules of [stress.NAME]."""

from typing import Self

from pydantic import model_validator

from ...models.errors import InputError
from .declarations import StressKeys


class StressTable(StressKeys):
    """A past period, or stated returns."""

    @model_validator(mode="after")
    def _check_one_kind(self) -> Self:
        if self.shocks is not None:
            if others := sorted(self.model_dump(exclude_none=True).keys() - {"shocks", "others"}):
                raise InputError(f"{others[0]!r} is for a past period. Remove it, or 'shocks'.")
            if not self.shocks:
                raise InputError("there are no shocks. Give returns, such as { A = -0.2 }.")
        elif self.others:
            raise InputError("'others' goes with 'shocks'. Add those, or remove it.")
        elif self.worst:
            if self.start or self.end:
                raise InputError("'worst' finds its own dates. Remove 'start' and 'end'.")
        elif self.start is None or self.end is None:
            raise InputError("give 'start' and 'end' for a past period, or 'worst', or 'shocks'.")
        elif (len(self.start), self.start) > (len(self.end), self.end):
            raise InputError(f"it ends on {self.end}, before its start on {self.start}. Swap them.")
        return self
