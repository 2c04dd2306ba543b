"""What the engine does for a scheme, which has no cluster and no archive of its own."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Protocol

from ....models.arrays import Floats
from ....models.portfolio import Portfolio
from ...precision import Call, Refinable
from ...schedule import Slot
from ...tally.blocks import Weighted

Share = tuple[Slot, int]  # a batch, and how many of its draws are used


class Draws(Protocol):
    """A sample that tasks can read again and again."""

    @property
    def tilt(self) -> tuple[int, ...]: ...

    def round_ends(self) -> Iterator[int]:
        """The numbers of draws at which a run may stop."""
        ...

    def batch(self, share: Share) -> Weighted:
        """The used draws of a batch."""
        ...


class Coefficients(Protocol):
    """Numbered sets of Chebyshev coefficients, for one portfolio."""

    def intervals(self, number: int) -> Floats | None:
        """The intervals of a set, by asset and bound, or None if there is no such set."""
        ...

    def load(self, number: int, *, joint: bool) -> Any:
        """Load a `CoefficientSet`, with the pairs' terms if `joint`. This runs in a task."""
        ...


class Engine(Protocol):
    """What a scheme needs of the engine, for one question."""

    def map(self, status: str, calls: Sequence[Call]) -> list[Any]:
        """The calls' results, from one graph."""
        ...

    def to_tolerance(self, run: Refinable) -> None:
        """Add rounds to the run until it meets its tolerance."""
        ...

    def scenarios(self) -> Sequence[Callable[[], Iterable[Weighted]]]:
        """The user's rows in pieces, each of which gives blocks of the positions' losses."""
        ...

    def cluster_size(self) -> int:
        """How many consecutive rows are samples of one period, and so are not independent."""
        ...

    def draws(self, portfolio: Portfolio, tilt: tuple[int, ...], limit: int, dtype: str) -> Draws:
        """The sample of that portfolio."""
        ...

    def shares(self, draws: Any, count: int) -> list[Share]:
        """The batches that hold its first `count` draws."""
        ...

    def coefficients(self, *identity: Any) -> Coefficients:
        """The portfolio's stored coefficients, under these settings."""
        ...

    def preprocess(self, coefficients: Any, number: int, nodes: Any) -> None:
        """Evaluate the `Nodes`, and store them as that set."""
        ...

    def reuse(self, what: str) -> None:
        """Tell the user of something that did not have to be computed."""
        ...
