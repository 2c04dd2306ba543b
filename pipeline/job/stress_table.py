"""The keys of [stress.NAME]."""

from typing import Self

from pydantic import model_validator

from ...models.errors import InputError
from .tables import Day, Number, Table


class StressTable(Table):
    """A past period, or stated returns. `proxy` is a column of the data, or one for each asset."""

    start: Day | None = None
    end: Day | None = None
    proxy: str | dict[str, str] | None = None
    shocks: dict[str, Number] | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.shocks is not None:
            if others := sorted(self.model_dump(exclude_none=True).keys() - {"shocks"}):
                raise InputError(f"{others[0]!r} is for a past period. Remove it, or 'shocks'.")
            if not self.shocks:
                raise InputError("there are no shocks. Give returns, such as { A = -0.2 }.")
        elif self.start is None or self.end is None:
            raise InputError("give 'start' and 'end' for a past period, or else 'shocks'.")
        elif (len(self.start), self.start) > (len(self.end), self.end):
            raise InputError(f"it ends on {self.end}, before its start on {self.start}. Swap them.")
        return self
