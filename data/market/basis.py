"""What a figure refers to: the date of its data, the period that it looks ahead, and its unit."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

MONEY, RELATIVE = "currency of the exposures", "fraction of the portfolio's value"


@dataclass(frozen=True)
class Basis:
    """What figures refer to. Only a history has an `as_of`, and a stated model no `period`."""

    as_of: str | None = None
    period: str | None = None
    unit: str = MONEY
    currency: str | None = None  # the base, if the job names one
    benchmark: str | None = None  # the source of the one that the risk is against
    insurer: bool = False  # whether the assets are lines of insurance

    @staticmethod
    def recorded(inputs: Mapping[str, Any]) -> "Basis":
        """The basis in an archive's record of its inputs, which may lack the period and unit."""
        period = inputs.get("period", "row" if "source" in inputs else None)
        return Basis(
            inputs.get("last"),
            period,
            inputs.get("unit", MONEY),
            inputs.get("market", {}).get("currency"),
            inputs.get("benchmark", {}).get("source"),
            inputs.get("insurer", False),
        )

    def to_dict(self) -> dict[str, Any]:
        """The fields, as a result's JSON gives them."""
        shown = {key: x for key, x in asdict(self).items() if key != "insurer"}
        return {key: x for key, x in shown.items() if x or key in ("as_of", "period")}

    def span(self, horizon: int = 1) -> str:
        """The horizon in words, such as "10 days"."""
        period = {None: "period of the model", "row": "period of the data"}.get(self.period)
        first, *rest = (period or str(self.period)).split(" ", 1)
        return " ".join([f"one {first}" if horizon == 1 else f"{horizon} {first}s", *rest])

    def text(self, horizon: int = 1) -> str:
        """The basis in words, such as "as of 2024-12-13, over one day, in USD"."""
        unit = f"{'as a' if self.unit == RELATIVE else 'in the'} {self.unit}"
        if self.currency:
            unit = f"in {self.currency}" if self.unit == MONEY else f"{unit} in {self.currency}"
        as_of = f"as of {self.as_of}, " if self.as_of else ""
        against = f", against the benchmark in {self.benchmark}" if self.benchmark else ""
        return f"{as_of}over {self.span(horizon)}, {unit}{against}"
