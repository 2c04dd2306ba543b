"""Find what is missing or corrupt in an archive, and remove just enough for a run to redo it.

Zarr reads a lost chunk as fill values, so the objects are checked as bytes. What must be there
follows from the groups' `variables` and from the records of finished batches.
"""

import itertools
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import google_crc32c
import numpy as np
from zarr.core.metadata import ArrayV3Metadata

from ..location import Location
from .groups import seal
from .stages import RECORD

_READ_AT_ONCE = 16


@dataclass(frozen=True)
class Damage:
    """An object, what is wrong with it, and what to remove so that it is made again."""

    key: str
    fault: str
    remedy: tuple[str, ...]  # objects, or folders if they end in a slash

    def __str__(self) -> str:
        return f"{self.key} {self.fault}"


def find_damage(location: Location) -> list[Damage]:
    """Read every object of the archive."""
    return list(dict.fromkeys(_Inspection(location).damage()))


def repair(location: Location) -> list[Damage]:
    """Remove the damaged parts, and return them. The caller must hold the archive's lock."""
    damage = [found for found in find_damage(location) if found.remedy]
    for key in dict.fromkeys(key for found in damage for key in found.remedy):
        location.delete_folder(key[:-1]) if key.endswith("/") else location.delete(key)
    return damage


class _Inspection:
    def __init__(self, location: Location) -> None:
        self.location, self.keys = location, set(location.listing())
        named = sorted(
            k for k in self.keys if k.endswith("/zarr.json") and not k.startswith("runs/")
        )
        self.nodes = {
            key.removesuffix("/zarr.json"): _parsed(content)
            for key, content in self._contents(named)
        }

    def damage(self) -> Iterator[Damage]:
        orphans = {key.rpartition("/")[0] for key in self.keys if "/c" in key[key.rfind("/") :]}
        parents = {
            "/".join(name.split("/")[:k])
            for name in self.nodes
            for k in range(1, name.count("/") + 1)
        }
        for name in sorted((orphans | parents) - self.nodes.keys()):
            yield Damage(f"{name}/zarr.json", "is missing", _whole(name))
        for name, node in self.nodes.items():
            attributes = (node or {}).get("attributes", {})
            if node is None or attributes.get("checksum", seal(attributes)) != seal(attributes):
                yield Damage(f"{name}/zarr.json", "is corrupt", _whole(name))
            elif "variables" in attributes:
                yield from self._group(name, attributes)
        if (
            any(name.startswith("stages/") for name in self.nodes)
            and "fit" in self.nodes
            and "model" not in self.nodes
        ):
            yield Damage("model", "is missing", ("fit/",))

    def _group(self, name: str, attributes: dict[str, Any]) -> Iterator[Damage]:
        stage, _, part = name.rpartition("/")
        absent = [v for v in attributes["variables"] if not self.nodes.get(f"{name}/{v}")]
        for variable in absent:
            yield Damage(f"{name}/{variable}/zarr.json", "is missing or corrupt", _whole(name))
        if absent or (stage.startswith("stages/") and part in _BY_BATCH[1:]):
            return
        if stage.startswith("stages/") and part == "batches":
            yield from self._batches(stage, attributes["variables"])
            return
        for variable in attributes["variables"]:
            yield from self._checked(self._chunks(f"{name}/{variable}"), _whole(name))
        if name.startswith("allocations/"):
            yield from self._needs(name, attributes)

    def _batches(self, stage: str, sums: list[str]) -> Iterator[Damage]:
        records = [key for key in self._chunks(f"{stage}/batches/{RECORD}") if key in self.keys]
        for record, content in self._contents(records):
            if fault := _fault(content):
                yield Damage(record, fault, (record,))
                continue
            assert content is not None
            batch = int(record.split(".")[-2])
            (start, draws) = np.frombuffer(content[:-4], "<i8").tolist()
            spans = {f"batches/{name}": [(batch, batch + 1)] for name in sums if name != RECORD}
            spans |= {
                f"samples/{name}": [(start, start + draws)]
                for name in self._listed(f"{stage}/samples")
            }
            if state := self.nodes.get(f"{stage}/chains/state"):
                segment, task = divmod(batch, state["shape"][1])
                spans["chains/state"] = [(segment, segment + 1), (task, task + 1)]
                for group in ("posterior", "sample_stats"):
                    for name in set(self._listed(f"{stage}/{group}")) - {"chain"}:
                        chains, steps = self._chunk_shape(f"{stage}/{group}/{name}")[:2]
                        spans[f"{group}/{name}"] = [
                            (task * chains, task * chains + 1),
                            (segment * steps, segment * steps + 1),
                        ]
            chunks = [
                key for name, span in spans.items() for key in self._chunks(f"{stage}/{name}", span)
            ]
            yield from self._checked(chunks, (record,))
        for group in ("posterior", "sample_stats"):
            yield from self._checked(self._chunks(f"{stage}/{group}/chain"), (f"{stage}/",))

    def _needs(self, name: str, attributes: dict[str, Any]) -> Iterator[Damage]:
        """A rerun of the allocation's own job makes these again, with nothing to remove."""
        stage = f"stages/{attributes['stage']}"
        parts = [
            "plan/zarr.json",
            *(f"batches/{RECORD}/c.{k}.0" for k in range(attributes["batches"])),
        ]
        wanted = (
            parts if attributes["batches"] else ["answer/zarr.json"] * bool(attributes["stage"])
        )
        keys = [f"{stage}/{part}" for part in wanted]
        if refits := attributes.get("refit_stage"):
            numbers = range(attributes["settings"]["refits"])
            keys += [f"stages/{refits}/batches/{RECORD}/c.{k}.0" for k in numbers]
            keys.append("observations/zarr.json")
        for key in keys:
            if key not in self.keys:
                yield Damage(key, f"is missing, and {name} needs it", ())

    def _checked(self, keys: list[str], remedy: tuple[str, ...]) -> Iterator[Damage]:
        for key, content in self._contents(keys):
            if fault := _fault(content, self._chunk_bytes(key.rpartition("/")[0])):
                yield Damage(key, fault, remedy)

    def _contents(self, keys: list[str]) -> Iterator[tuple[str, bytes | None]]:
        for start in range(0, len(keys), _READ_AT_ONCE):
            some = keys[start : start + _READ_AT_ONCE]
            yield from zip(some, self.location.get(some), strict=True)

    def _listed(self, group: str) -> list[str]:
        variables = (self.nodes.get(group) or {}).get("attributes", {}).get("variables", [])
        return [name for name in variables if self.nodes.get(f"{group}/{name}")]

    def _chunk_shape(self, array: str) -> list[int]:
        return (self.nodes[array] or {})["chunk_grid"]["configuration"]["chunk_shape"]

    def _chunk_bytes(self, array: str) -> int | None:
        kind = (self.nodes[array] or {})["data_type"]
        return (
            None
            if kind == "string"
            else math.prod(self._chunk_shape(array)) * np.dtype(kind).itemsize + 4
        )

    def _chunks(self, array: str, spans: list[tuple[int, int]] | None = None) -> list[str]:
        """The keys of an array's chunks, or of those that meet these spans along its first axes."""
        if not (node := self.nodes.get(array)):
            return []
        ranges = []
        for axis, (length, step) in enumerate(
            zip(node["shape"], self._chunk_shape(array), strict=True)
        ):
            start, stop = spans[axis] if spans and axis < len(spans) else (0, length)
            ranges.append(
                range(start // step, -(-min(stop, length) // step) if start < length else 0)
            )
        return [".".join((f"{array}/c", *map(str, index))) for index in itertools.product(*ranges)]


_AT_THE_ROOT = ("scenarios", "inputs", "observations", "stresses")
_BY_BATCH = ("batches", "samples", "chains", "posterior", "sample_stats")


def _parsed(content: bytes | None) -> dict[str, Any] | None:
    """A node's metadata, if it is well formed."""
    try:
        node = json.loads(content or b"")
        if node["node_type"] == "array":
            ArrayV3Metadata.from_dict(node)
        return (
            node if node["node_type"] in ("array", "group") and node["zarr_format"] == 3 else None
        )
    except (ValueError, KeyError, TypeError):
        return None


def _fault(content: bytes | None, size: int | None = None) -> str | None:
    if content is None:
        return "is missing"
    if len(content) < (size or 4):
        return "is truncated"
    intact = google_crc32c.value(content[:-4]) == int.from_bytes(content[-4:], "little")
    return None if intact and size in (None, len(content)) else "fails its checksum"


def _whole(name: str) -> tuple[str, ...]:
    """The least that can be made again by itself, and holds this node."""
    parts = name.split("/")
    if parts[0] in ("model", "fit"):
        return "model/", "fit/"
    if parts[0] == "earlier":  # it cannot be made again, so as little as possible is given up
        return ("/".join(parts[: 3 if parts[2:3] in (["inputs"], ["stresses"]) else 4]) + "/",)
    alone = parts[0] == "stages" and parts[2:3] in (["plan"], ["answer"])
    return ("/".join(parts[: 3 if alone else 1 if parts[0] in _AT_THE_ROOT else 2]) + "/",)
