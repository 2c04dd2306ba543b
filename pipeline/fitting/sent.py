"""A history as the arguments of tasks, which keeps its returns out of their graph."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

from ...cluster.graph import Graph, inline, send_once
from ...data.market.history import History
from ..engine.workspace import Workspace
from .filter import spans_of


class SentHistory:
    """A history's parts as arguments of tasks. Each arrives at its task as the part itself."""

    def __init__(self, history: History, workspace: Workspace) -> None:
        self.history, self._workspace = history, workspace
        self.returns = workspace.sent(history.returns)

    def spans(self, rows: slice) -> Any:
        """An argument for these rows' spans, or None if no return spans several periods."""
        return None if spans_of(self.history, rows) is None else self._spans(rows)

    def whole(self, graph: Graph) -> Any:
        """An argument for the whole history. Its labels are sent once, as a task of `graph`."""
        bare = graph.add(send_once, replace(self.history, returns=None, spans=None))
        every = slice(None)
        spans = None if self.history.spans is None else self._spans(every)
        return inline(_with_returns, bare, self.returns(every), spans)

    @cached_property
    def _spans(self) -> Callable[[slice], Any]:
        assert self.history.spans is not None
        return self._workspace.sent(self.history.spans)


def _with_returns(bare: History, returns: Any, spans: Any) -> History:
    return replace(bare, returns=returns, spans=spans)
