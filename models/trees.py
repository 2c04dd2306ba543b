"""Aggregation trees: a copula at each node joins the sums of the lines under its members."""

from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple, Self

import numpy as np

from .arrays import Floats
from .copulas import COPULAS, EVERY_COPULA, Copula, Independence
from .copulas.correlations import correlation_of, with_names
from .copulas.external import copula_from
from .errors import InputError, blamed_on, name_list, suggestion
from .families import from_table

ASSEMBLED = "assembled"  # the construction of a model that is drawn node by node
_EXAMPLE = '{ members = ["fire", "flood"], copula = { family = "gumbel", theta = 1.5 } }'


class Node(NamedTuple):
    """A copula with a coordinate for each member: a node, or some lines that count as one."""

    copula: Copula
    members: "tuple[Node | tuple[str, ...], ...]"
    names: tuple[str, ...]  # by which the copula knows them

    def leaves(self) -> Iterator[tuple[str, ...]]:
        """The members that are no nodes, at any depth."""
        for member in self.members:
            yield from member.leaves() if isinstance(member, Node) else [member]


@dataclass(frozen=True, eq=False)
class TreeCopula(Copula):
    """An aggregation tree. A node's copula joins the totals of its members.

    Given a node's total, the losses within it are independent of those outside it.

    Parameters
    ----------
    nodes : mapping
        By name, each node's "members", which are lines or other nodes, and its "copula". Every
        line, and every node but the top one, is a member of just one node.

    References
    ----------
    Arbenz, Hummel and Mainik (2012).

    Examples
    --------
    >>> from riskalloc.models import GumbelCopula, Lognormal, Model, TCopula
    >>> tree = TreeCopula(
    ...     {
    ...         "property": {"members": ["fire", "flood"], "copula": GumbelCopula(2)},
    ...         "all": {"members": ["property", "motor"], "copula": TCopula([[1, 0], [0, 1]], 4)},
    ...     }
    ... )
    >>> Model(dict.fromkeys(["fire", "flood", "motor"], Lognormal()), tree).sample(9, 0).shape
    (9, 3)
    """

    nodes: Mapping[str, Mapping[str, Any]]

    family = "tree"
    construction = ASSEMBLED

    def __post_init__(self) -> None:
        if not isinstance(self.nodes, Mapping) or not self.nodes:
            raise InputError(f"nodes must be a table with an entry such as {_EXAMPLE} for each.")
        nodes, notes = {}, []
        for name, node in self.nodes.items():
            with blamed_on(f"node {name!r}"):
                members, copula = _checked_node(node)
                notes += [f"node {name!r}: {with_names(x, members)}" for x in copula.notes]
                nodes[name] = {"members": members, "copula": copula.for_assets(tuple(members))}
        object.__setattr__(self, "nodes", nodes)
        object.__setattr__(self, "notes", tuple(notes))
        object.__setattr__(self, "external", any(x["copula"].external for x in nodes.values()))

    def for_assets(self, assets: tuple[str, ...]) -> Self:
        for name in self.nodes.keys() & set(assets):
            raise InputError(f"{name!r} is both a node and a line. Rename the node.")
        try:
            TopologicalSorter({name: x["members"] for name, x in self.nodes.items()}).prepare()
        except CycleError as error:
            circle = " is in ".join(map(repr, error.args[1]))
            raise InputError(f"the tree has a cycle: {circle}. Remove one of those.") from None
        homes, known = {}, [*assets, *self.nodes]
        for name, member in ((name, x) for name, own in self.nodes.items() for x in own["members"]):
            if member not in known:
                raise InputError(
                    f"node {name!r}: {member!r} is no line and no node. {suggestion(member, known)}"
                )
            if member in homes:
                raise InputError(
                    f"{member!r} is in two nodes, {homes[member]!r} and {name!r}. Put it in one."
                )
            homes[member] = name
        if lacking := [asset for asset in assets if asset not in homes]:
            raise InputError(f"no node has {name_list(lacking)}. Put each line in one.")
        if len(tops := [name for name in self.nodes if name not in homes]) > 1:
            raise InputError(f"no node has {name_list(tops)}. Add one that joins them.")
        return self

    def root(self) -> Node:
        """The top node, with all the others within it."""

        def built(name: str) -> Node:
            names = tuple(self.nodes[name]["members"])
            members = tuple(built(x) if x in self.nodes else (x,) for x in names)
            return Node(self.nodes[name]["copula"], members, names)

        inner = {member for node in self.nodes.values() for member in node["members"]}
        return built(next(name for name in self.nodes if name not in inner))

    def to_table(self) -> dict[str, Any]:
        nodes = {
            name: {"members": own["members"], "copula": listed(own["copula"].to_table())}
            for name, own in self.nodes.items()
        }
        return {"family": self.family, "nodes": nodes}

    def sample(self, rng: np.random.Generator, count: int, size: int) -> Floats:
        raise InputError("a tree joins sums of losses, so it draws only as part of a Model.")


#: The families that a job may name, and those with the ones that only an archive names.
STATED_COPULAS = ChainMap(COPULAS, {TreeCopula.family: TreeCopula})
STORED_COPULAS = ChainMap(EVERY_COPULA, STATED_COPULAS)


def listed(table: Any) -> Any:
    """A table with lists in place of arrays at any depth, ready for JSON."""
    if isinstance(table, Mapping):
        return {key: listed(value) for key, value in table.items()}
    return table.tolist() if isinstance(table, np.ndarray) else table


def stated_copula(
    table: Any, assets: Sequence[str], families: Mapping[str, Any] = STATED_COPULAS
) -> tuple[Copula, list[str]]:
    """The copula that a job states for these assets, and their order in it."""
    order = list(assets)
    if hasattr(table, "sample") or hasattr(table, "shape"):
        return copula_from(table, len(order)), order
    if isinstance(table, Mapping):
        table = dict(table)
        order = table.pop("assets", order)
        if not isinstance(table.get("survival", False), bool):
            raise InputError("survival must be true or false.")
        if COPULAS.get(str(table.get("family")), Copula).radially_symmetric:
            table.pop("survival", None)  # it is its own survival copula
    if not isinstance(order, list | tuple) or sorted(map(str, order)) != sorted(map(str, assets)):
        raise InputError("assets must list each name in model.margins exactly once.")
    if isinstance(table, dict) and isinstance(table.get("corr"), int | float):
        table["corr"] = np.where(np.eye(len(order)), 1, table["corr"])
    if isinstance(table, dict) and "loadings" in table and "corr" not in table:
        table["corr"] = correlation_of(table["loadings"], order)
    tabulated = isinstance(table, Mapping) and table.get("family") == "table"
    return from_table(table, EVERY_COPULA if tabulated else families), list(map(str, order))


def _checked_node(node: Any) -> tuple[list[str], Copula]:
    if not isinstance(node, Mapping) or node.keys() - {"members", "copula"}:
        raise InputError(f"it must be a table such as {_EXAMPLE}.")
    members = node.get("members")
    if not (members and isinstance(members, list | tuple)):
        raise InputError("members must list the names of lines, or of other nodes.")
    members = list(map(str, members))
    for member in (x for x in members if members.count(x) > 1):
        raise InputError(f"{member!r} is listed twice. List it once.")
    if "copula" not in node and len(members) > 1:
        raise InputError('it needs a copula. Add one, such as { family = "independence" }.')
    copula, members = stated_copula(node.get("copula", Independence()), members, EVERY_COPULA)
    if copula.construction == ASSEMBLED:
        raise InputError("a tree cannot be a node's copula. Add its nodes to this tree.")
    return members, copula
