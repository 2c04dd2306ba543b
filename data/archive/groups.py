"""Labelled arrays in Zarr groups, written so that plain xarray opens them."""

import hashlib
import json
import math
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..files.location import Location
from .arrays import TEXT, Array, damage_error, read_chunks

Node = dict[str, Any]  # the content of a zarr.json
Variable = tuple[tuple[str, ...], Any]  # the dimensions' names, and the values
_MOST_LISTED = 2000  # groups and arrays


def group_node(attributes: Mapping[str, Any]) -> Node:
    """The content of the zarr.json of a group with these attributes."""
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def put_nodes(location: Location, nodes: Mapping[str, Node], *, only_new: bool = False) -> None:
    """Write each node's zarr.json at its path, where "" is the root."""
    contents = {_key(path): json.dumps(node).encode() for path, node in nodes.items()}
    location.put_all(contents, only_new=only_new)


def get_nodes(location: Location, paths: Sequence[str]) -> list[Node]:
    """Read the zarr.json at each path. A missing or unreadable one is an empty node."""
    nodes = []
    for content in location.get([_key(path) for path in paths]):
        try:
            nodes.append(dict(json.loads(content or b"")))
        except (ValueError, TypeError):
            nodes.append({})
    return nodes


def attributes_in(node: Node) -> dict[str, Any]:
    """A node's attributes, which are empty if the node is not well formed."""
    return own if isinstance(own := node.get("attributes"), dict) else {}


def create_group(
    location: Location,
    path: str,
    arrays: Mapping[str, Array],
    attributes: Mapping[str, Any],
    chunks: Mapping[str, bytes] | None = None,
) -> None:
    """Replace a group. It counts as present only once it has the attribute `variables`.

    One whose attributes include its `content` is left as it is if they have not changed.
    """
    parts = path.split("/")
    own = json.loads(json.dumps({**attributes, "variables": list(arrays)}))
    finished = group_node(own | {"checksum": attribute_checksum(own)})
    if location.listing(path):
        if "content" in own and json.dumps(get_nodes(location, [path])[0]) == json.dumps(finished):
            return
        put_nodes(location, {path: group_node({})})
        location.delete_folder(path)
    else:
        parents = {"/".join(parts[:depth]): group_node({}) for depth in range(1, len(parts))}
        put_nodes(location, parents, only_new=True)
    put_nodes(location, {path: group_node({})})
    put_nodes(location, {f"{path}/{name}": array.node() for name, array in arrays.items()})
    location.put_all(chunks or {})
    put_nodes(location, {path: finished})


def write_group(
    location: Location, path: str, variables: Mapping[str, Variable], attributes: Mapping[str, Any]
) -> None:
    """Replace a group with these variables, each as a single chunk."""
    arrays, chunks = {}, {}
    for name, (dimensions, values) in variables.items():
        dtype = TEXT if values.dtype.kind in "OUT" else values.dtype.name
        array = arrays[name] = Array.whole(dimensions, values.shape, dtype)
        chunks |= {array.key(f"{path}/{name}"): array.encode(values)} if values.size else {}
    layouts = {name: [x.dimensions, x.shape, x.dtype] for name, x in arrays.items()}
    content = hashlib.sha256()
    for chunk in chunks.values():
        content.update(chunk)
    own = {**attributes, "layouts": layouts, "content": content.hexdigest()}
    create_group(location, path, arrays, own, chunks)


def open_group(location: Location, path: str) -> tuple[dict[str, Array], dict[str, Any]]:
    """The layouts of a group's arrays, and the group's attributes."""
    attributes = attributes_in(get_nodes(location, [path])[0])
    try:
        if attributes.pop("checksum") != attribute_checksum(attributes):
            raise ValueError
        names, _ = attributes.pop("variables"), attributes.pop("content", None)
        if (layouts := attributes.pop("layouts", None)) is not None:
            return {name: Array.whole(*layouts[name]) for name in names}, attributes
        nodes = get_nodes(location, [f"{path}/{name}" for name in names])
        return dict(zip(names, map(Array.from_node, nodes), strict=True)), attributes
    except (KeyError, ValueError, TypeError):
        raise damage_error(location, f"/{path} is missing, incomplete or corrupt") from None


def read_group(location: Location, path: str) -> tuple[dict[str, Variable], dict[str, Any]]:
    """The variables and attributes of a group that `write_group` wrote."""
    arrays, attributes = open_group(location, path)
    stored = {name: x for name, x in arrays.items() if math.prod(x.shape)}
    chunks = read_chunks(location, [(x, x.key(f"{path}/{name}")) for name, x in stored.items()])
    values = dict(zip(stored, chunks, strict=True))
    for name in arrays.keys() - stored.keys():
        dtype = arrays[name].dtype
        values[name] = np.empty(arrays[name].shape, object if dtype == TEXT else dtype)
    return {name: (x.dimensions, values[name]) for name, x in arrays.items()}, attributes


def attribute_checksum(attributes: Mapping[str, Any]) -> int:
    """The checksum of a group's attributes, for which Zarr has none."""
    others = {key: value for key, value in attributes.items() if key != "checksum"}
    return zlib.crc32(json.dumps(others, sort_keys=True).encode())


def consolidated_metadata(location: Location, unlisted: str) -> dict[str, Any]:
    """Every node below the root, as the root's `consolidated_metadata` holds them.

    The members of the group `unlisted` are left out if they are very many.
    """
    by_depth: dict[int, list[str]] = {}
    keys = [key for key in location.listing() if key.endswith("/zarr.json")]
    members = {key for key in keys if key.startswith(f"{unlisted}/") and key.count("/") > 1}
    for key in sorted(set(keys) - (members if len(members) > _MOST_LISTED else set())):
        by_depth.setdefault(key.count("/"), []).append(key.removesuffix("/zarr.json"))
    nodes: dict[str, Node] = {}
    implied: dict[str, Node] = {}  # by their groups' layouts, which saves reading them
    for _, listed in sorted(by_depth.items()):
        paths = [path for path in listed if "/" not in path or path.rpartition("/")[0] in nodes]
        unknown = [path for path in paths if path not in implied]
        found = implied | dict(zip(unknown, get_nodes(location, unknown), strict=True))
        for path in paths:
            if found[path].get("node_type") == "array":
                nodes[path] = found[path]
            elif found[path].get("node_type") == "group":
                nodes[path] = found[path] | {"consolidated_metadata": _inline({})}
                layouts = attributes_in(found[path]).get("layouts", {})
                implied |= {f"{path}/{name}": Array.whole(*x).node() for name, x in layouts.items()}
    return _inline(nodes)


def _inline(nodes: Mapping[str, Node]) -> dict[str, Any]:
    return {"kind": "inline", "must_understand": False, "metadata": nodes}


def _key(path: str) -> str:
    return f"{path}/zarr.json" if path else "zarr.json"
