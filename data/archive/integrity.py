"""Find what is missing or corrupt in an archive, and remove just enough for a run to redo it.

What must be there follows from the groups' `variables` and from the records of finished batches.
"""

import itertools
import json
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from zarr.core.metadata import ArrayV3Metadata

from ..files.location import Location
from .arrays import Array
from .batches import EXTENT, FIRST_FORMAT, FIRST_RECORD, SINGLE, SUMS, split_into_bundles
from .chains import STATE, TRACE_GROUPS
from .groups import attribute_checksum
from .samples import SAMPLES
from .schema import BOOKS

_READ_AT_ONCE = 32
_AT_THE_ROOT = ("scenarios", "inputs", "observations", "stresses")
_WITH_THEIR_BATCHES = (SAMPLES, "chains", *TRACE_GROUPS)

Chunk = tuple[Array, str]  # its array, and its key


@dataclass(frozen=True)
class Damage:
    """An object, what is wrong with it, and what to remove so that it is made again."""

    key: str
    fault: str
    remedy: tuple[str, ...]  # objects, or folders if they end in a slash

    def __str__(self) -> str:
        return f"{self.key} {self.fault}"


def find_damage(location: Location) -> list[Damage]:
    """Read every object of an archive and of its books, and list what is wrong."""
    parts: dict[str, set[str]] = {"": set()}
    for key in location.listing():
        folder = book[0] if (book := re.match(rf"{BOOKS}/[^/]+/", key)) else ""
        parts.setdefault(folder, set()).add(key.removeprefix(folder))
    found = list(_Inspection(location, parts.pop("")).damage())
    for folder, keys in parts.items():
        own = list(_Inspection(location / folder[:-1], keys).damage())
        if not _parse_node(location.get([f"{folder}zarr.json"])[0]):
            own.append(Damage("zarr.json", "is missing or corrupt", ("zarr.json",)))
        found += [Damage(folder + x.key, x.fault, tuple(folder + k for k in x.remedy)) for x in own]
    return list(dict.fromkeys(found))


def repair(location: Location) -> list[Damage]:
    """Remove the damaged parts, and return them. The caller must hold the archive's lock."""
    damage = [found for found in find_damage(location) if found.remedy]
    for key in dict.fromkeys(key for found in damage for key in found.remedy):
        if key.endswith("/"):
            location.delete_folder(key[:-1])
        else:
            location.delete(key)
    return damage


class _Inspection:
    def __init__(self, location: Location, keys: set[str]) -> None:
        self.location, self.keys = location, keys
        named = sorted(k for k in keys if k.endswith("/zarr.json") and not k.startswith("runs/"))
        self.nodes = {
            key.removesuffix("/zarr.json"): _parse_node(content)
            for key, content in zip(named, location.get(named), strict=True)
        }
        self.arrays = {
            name: Array.from_node(node)
            for name, node in self.nodes.items()
            if node and node["node_type"] == "array"
        }

    def damage(self) -> Iterator[Damage]:
        orphans = {key.rpartition("/")[0] for key in self.keys if "/c" in key[key.rfind("/") :]}
        parents = {
            "/".join(name.split("/")[:k])
            for name in self.nodes
            for k in range(1, name.count("/") + 1)
        }
        for name in sorted((orphans | parents) - self.nodes.keys()):
            yield Damage(f"{name}/zarr.json", "is missing", _remedy_for(name))
        for name, node in self.nodes.items():
            attributes = (node or {}).get("attributes", {})
            checksum = attribute_checksum(attributes)
            if node is None or attributes.get("checksum", checksum) != checksum:
                yield Damage(f"{name}/zarr.json", "is corrupt", _remedy_for(name))
            elif "variables" in attributes:
                yield from self._check_group(name, attributes)
        has_stages = any(name.startswith("stages/") for name in self.nodes)
        if has_stages and "fit" in self.nodes and "model" not in self.nodes:
            yield Damage("model", "is missing", ("fit/",))

    def _check_group(self, name: str, attributes: dict[str, Any]) -> Iterator[Damage]:
        stage, _, part = name.rpartition("/")
        part = part if stage.startswith("stages/") else ""
        absent = [v for v in attributes["variables"] if f"{name}/{v}" not in self.arrays]
        for variable in absent:
            yield Damage(f"{name}/{variable}/zarr.json", "is missing or corrupt", _remedy_for(name))
        if absent or part in _WITH_THEIR_BATCHES:
            return
        if part in (SUMS, FIRST_FORMAT):
            for variable in attributes["variables"] if part == SUMS else [FIRST_RECORD]:
                yield from self._check_records(stage, f"{name}/{variable}")
            for group in TRACE_GROUPS:
                labels = self._chunks(f"{stage}/{group}/chain")
                yield from self._check_chunks(labels, (f"{stage}/",))
            return
        chunks = (self._chunks(f"{name}/{variable}") for variable in attributes["variables"])
        yield from self._check_chunks(itertools.chain(*chunks), _remedy_for(name))
        if name.startswith("allocations/"):
            yield from self._check_stages(name, attributes)

    def _check_records(self, stage: str, path: str) -> Iterator[Damage]:
        """Check each finished batch's record, and all else that the batch wrote."""
        array, pattern = self.arrays[path], re.compile(rf"{re.escape(path)}/c\.(\d+)\.0")
        numbers = {key: int(x[1]) for key in sorted(self.keys) if (x := pattern.fullmatch(key))}
        first_format = path.endswith(FIRST_RECORD)
        for _, key, content in self._contents((array, key) for key in numbers):
            if fault := array.fault_in(content):
                yield Damage(key, fault, (key,))
                continue
            chunks, rows = self._chain_chunks(stage, numbers[key]), array.decode(content)
            start, kept = int(rows[0, 0]), sum(int(x[-1]) for x in rows[:, :EXTENT] if x[1] > 0)
            for name in self._array_paths(f"{stage}/{SAMPLES}"):
                own = self.arrays[name]
                stop = min(start + kept, own.shape[0]) if first_format else start + kept
                chunks += [(own, own.key(name, k)) for k in own.chunks_of(start, stop)]
            for name in self._array_paths(f"{stage}/{FIRST_FORMAT}") if first_format else ():
                if name != path:
                    chunks.append((self.arrays[name], self.arrays[name].key(name, numbers[key])))
            yield from self._check_chunks(chunks, (key,))

    def _chain_chunks(self, stage: str, batch: int) -> list[Chunk]:
        if not (state := self.arrays.get(f"{stage}/{STATE}")):
            return []
        segment, task = divmod(batch, state.shape[1])
        traces = [name for group in TRACE_GROUPS for name in self._array_paths(f"{stage}/{group}")]
        return [(state, state.key(f"{stage}/{STATE}", segment, task))] + [
            (self.arrays[name], self.arrays[name].key(name, task, segment))
            for name in traces
            if not name.endswith("/chain")
        ]

    def _check_stages(self, name: str, attributes: dict[str, Any]) -> Iterator[Damage]:
        """Find the stages that an allocation lacks. A rerun of its job makes them again."""
        stage, batches = f"stages/{attributes['stage']}", attributes["batches"]
        part = "plan" if batches else "answer"
        keys = [f"{stage}/{part}/zarr.json"] if attributes["stage"] else []
        keys += self._record_keys(stage, batches)
        if refits := attributes.get("refit_stage"):
            keys += self._record_keys(f"stages/{refits}", attributes["settings"]["refits"])
            keys += ["observations/zarr.json"] if "model" in self.nodes else []
        for key in keys:
            if key not in self.keys:
                yield Damage(key, f"is missing, and {name} needs it", ())

    def _record_keys(self, stage: str, batches: int) -> Iterator[str]:
        single = self.arrays.get(f"{stage}/{SUMS}/{SINGLE}")
        first = f"{stage}/{FIRST_FORMAT}" in self.nodes
        for bundle in split_into_bundles(range(batches), single.chunks[0] if single else 1):
            older = [f"{stage}/{FIRST_FORMAT}/{FIRST_RECORD}/c.{k}.0" for k in bundle.batches]
            in_use = self.keys.issuperset(older) or (not single and first)
            yield from older if in_use else [f"{stage}/{bundle.key}"]

    def _check_chunks(self, chunks: Iterable[Chunk], remedy: tuple[str, ...]) -> Iterator[Damage]:
        for array, key, content in self._contents(chunks):
            if fault := array.fault_in(content):
                yield Damage(key, fault, remedy)

    def _contents(self, chunks: Iterable[Chunk]) -> Iterator[tuple[Array, str, bytes | None]]:
        chunks = iter(chunks)
        while some := list(itertools.islice(chunks, _READ_AT_ONCE)):
            contents = self.location.get([key for _, key in some])
            yield from ((*chunk, x) for chunk, x in zip(some, contents, strict=True))

    def _array_paths(self, group: str) -> list[str]:
        variables = (self.nodes.get(group) or {}).get("attributes", {}).get("variables", [])
        return [f"{group}/{name}" for name in variables if f"{group}/{name}" in self.arrays]

    def _chunks(self, path: str) -> list[Chunk]:
        if not (array := self.arrays.get(path)):
            return []
        counts = (math.ceil(n / step) for n, step in zip(array.shape, array.chunks, strict=True))
        return [(array, array.key(path, *x)) for x in itertools.product(*map(range, counts))]


def _parse_node(content: bytes | None) -> dict[str, Any] | None:
    """A node's metadata, if it is well formed."""
    try:
        node = json.loads(content or b"")
        if node["node_type"] == "array":
            ArrayV3Metadata.from_dict(node)
        known = node["node_type"] in ("array", "group") and node["zarr_format"] == 3
        return node if known else None
    except (ValueError, KeyError, TypeError):
        return None


def _remedy_for(name: str) -> tuple[str, ...]:
    """The smallest folders that hold this node, and that a run can make again by themselves."""
    parts = name.split("/")
    if parts[0] in ("model", "fit"):
        return "model/", "fit/"
    if name == BOOKS:
        return (f"{BOOKS}/zarr.json",)
    if parts[0] == "earlier":  # it cannot be made again, so as little as possible is given up
        depth = 3 if parts[2:3] in (["inputs"], ["stresses"]) else 4
    elif parts[0] == "stages" and parts[2:3] in (["plan"], ["answer"]):
        depth = 3
    else:
        depth = 1 if parts[0] in _AT_THE_ROOT else 2
    return ("/".join(parts[:depth]) + "/",)
