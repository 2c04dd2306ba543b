"""Create and open archives, and refuse any folder that is not this run's."""

import json
import secrets
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, Self

import zarr

from ...models.errors import InputError
from .groups import Dataset, damaged, read_variable, write_variables

FORMAT, FORMAT_VERSION = "riskalloc", 1


def new_archive_path() -> Path:
    """A fresh name under ./riskalloc-runs/."""
    return Path("riskalloc-runs") / f"{datetime.now():%Y%m%d-%H%M%S}-{secrets.token_hex(3)}.zarr"


@dataclass(frozen=True)
class Archive:
    """An archive's absolute path. It holds nothing open, so it can be sent to a worker."""

    path: Path

    @staticmethod
    def open(path: Path) -> "Archive":
        """An existing archive, in a format that this release reads."""
        if not path.exists():
            raise InputError(f"{path}: there is no such archive. Check the path.")
        attributes = _root_attributes(path)
        if attributes is None:
            raise InputError(f"{path}: this is not a riskalloc archive. Give the --out of a run.")
        if attributes.get("format_version") != FORMAT_VERSION:
            raise InputError(
                f"{path}: the archive has format version {attributes.get('format_version')}, and "
                f"this riskalloc reads version {FORMAT_VERSION}. Upgrade riskalloc."
            )
        return Archive(path.resolve())

    @staticmethod
    def existing(path: Path, identity: Mapping[str, Any]) -> "Archive | None":
        """The archive of this identity at `path`, or None if the place is free for one."""
        if not path.exists() or (path.is_dir() and not any(path.iterdir())):
            return None
        if _root_attributes(path) is None:
            raise InputError(
                f"{path}: this exists and is not a riskalloc archive, so it was left as it is. "
                "Choose another --out."
            )
        archive = Archive.open(path)
        differences = _differences(archive.attributes["identity"], identity)
        if differences:
            raise InputError(
                f"{path}: this archive belongs to another run, so it was left as it is: "
                f"{'; '.join(differences)}. Choose another --out."
            )
        return archive

    @classmethod
    def create(cls, path: Path, identity: Mapping[str, Any]) -> Self:
        """A new archive, at a place that `existing` found free."""
        attributes = {"format": FORMAT, "format_version": FORMAT_VERSION, "identity": identity}
        try:
            zarr.create_group(path, zarr_format=3, attributes=attributes)
        except OSError as error:
            raise InputError(
                f"{path}: the archive cannot be written ({error.strerror}). Choose another --out."
            ) from None
        return cls(path.resolve())

    @property
    def attributes(self) -> dict[str, Any]:
        """The root's attributes."""
        return _root_attributes(self.path) or {}

    def root(self, *, write: bool = False) -> zarr.Group:
        """The root group. Consolidated metadata is only for other readers: it may be stale."""
        try:
            return zarr.open_group(
                self.path, mode="r+" if write else "r", zarr_format=3, use_consolidated=False
            )
        except FileNotFoundError:
            raise InputError(
                f"{self.path}: the archive cannot be reached. On a cluster, give an --out on a "
                "disk that the workers share."
            ) from None

    def begin(self, attributes: Mapping[str, Any]) -> None:
        """Record a run's start. This also drops the consolidated metadata."""
        self.root(write=True).update_attributes(dict(attributes))

    def finish(self) -> None:
        """Consolidate the metadata, which xarray otherwise warns about."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
            zarr.consolidate_metadata(self.path, zarr_format=3)

    def write(self, name: str, dataset: Dataset) -> None:
        """Replace a group. It counts as present only once all of it is there."""
        group = self.root(write=True).create_group(name, overwrite=True)
        write_variables(group, dataset.variables)
        group.update_attributes({**dataset.attributes, "variables": list(dataset.variables)})

    def has(self, name: str) -> bool:
        """Whether the group was written to its end."""
        group = self.root().get(name)
        return group is not None and "variables" in group.attrs

    def read(self, name: str) -> Dataset:
        """A group that `write` wrote."""
        root = self.root()
        try:
            attributes: dict[str, Any] = dict(root[name].attrs)
            arrays = {key: root[f"{name}/{key}"] for key in attributes.pop("variables")}
        except (KeyError, ValueError):
            raise damaged(root, f"/{name} is missing or incomplete") from None
        return Dataset({key: read_variable(array) for key, array in arrays.items()}, attributes)

    def children(self, name: str) -> list[str]:
        """The paths of the complete groups under `name`."""
        parent = self.root().get(name)
        groups = parent.groups() if isinstance(parent, zarr.Group) else ()
        return sorted(f"{name}/{key}" for key, group in groups if "variables" in group.attrs)


def _root_attributes(path: Path) -> dict[str, Any] | None:
    try:
        attributes = json.loads((path / "zarr.json").read_bytes())["attributes"]
        return attributes if attributes["format"] == FORMAT else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _differences(stored: Mapping[str, Any], given: Mapping[str, Any]) -> list[str]:
    differences = []
    for key in sorted(stored.keys() | given.keys()):
        old, new = stored.get(key), given.get(key)
        if isinstance(old, Mapping) and isinstance(new, Mapping):
            differences += [f"{key}.{difference}" for difference in _differences(old, new)]
        elif old != new and key.endswith("_digest"):
            differences.append(f"the {key.removesuffix('_digest')} is different")
        elif old != new and not isinstance(old or new, Mapping):
            differences.append(f"{key} was {old!r} and is now {new!r}")
    return differences
