"""Create and open archives, and refuse any folder that is not this run's."""

import json
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import xarray
import zarr

from ...models.errors import InputError
from ..location import Location
from .groups import complete, damaged, read_variable, seal, write_variables
from .schema import FORMAT, FORMAT_VERSION, labelled


@dataclass(frozen=True)
class Archive:
    """It holds nothing open, so it can be sent to a worker."""

    location: Location
    lasting: ClassVar[bool] = True

    @staticmethod
    def open(path: Location) -> "Archive":
        """An existing archive, in a format that this release reads."""
        attributes = _root_attributes(path)
        if attributes is None and path.is_vacant():
            raise InputError(f"{path}: there is no such archive. Check the path.")
        if attributes is None:
            raise InputError(
                f"{path}: this is not a riskalloc archive, or its zarr.json is damaged. Give the "
                "--out of a run."
            )
        if attributes.get("format_version") != FORMAT_VERSION:
            raise InputError(
                f"{path}: the archive has format version {attributes.get('format_version')}, and "
                f"this riskalloc reads version {FORMAT_VERSION}. Upgrade riskalloc."
            )
        return Archive(path)

    @staticmethod
    def existing(path: Location, identity: Mapping[str, Any]) -> "Archive | None":
        """The archive of this identity at `path`, or None if the place is free for one."""
        if path.is_vacant():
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
    def create(cls, path: Location, identity: Mapping[str, Any]) -> Self:
        """A new archive, at a place that `existing` found free. Another run may get there first."""
        attributes = {"format": FORMAT, "format_version": FORMAT_VERSION, "identity": identity}
        root = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        try:
            path.put("zarr.json", json.dumps(root).encode(), only_new=True)
        except OSError as error:
            raise InputError(
                f"{path}: the archive cannot be written ({error.strerror}). Choose another --out."
            ) from None
        Archive.existing(path, json.loads(json.dumps(identity)))
        return cls(path)

    @property
    def attributes(self) -> dict[str, Any]:
        """The root's attributes."""
        return _root_attributes(self.location) or {}

    def root(self, *, write: bool = False) -> zarr.Group:
        """The root group. Consolidated metadata is only for other readers: it may be stale."""
        try:
            return zarr.open_group(
                self.location.target,
                mode="r+" if write else "r",
                zarr_format=3,
                use_consolidated=False,
            )
        except FileNotFoundError:
            raise InputError(
                f"{self.location}: the archive cannot be reached. On a cluster, give an --out on a "
                "disk that the workers share."
            ) from None

    def begin(self, attributes: Mapping[str, Any]) -> None:
        """Record a run's start. This also drops the consolidated metadata."""
        self.root(write=True).update_attributes(dict(attributes))

    def finish(self) -> None:
        """Consolidate the metadata, which xarray otherwise warns about."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
            warnings.filterwarnings("ignore", "Object at .* is not recognized")  # a write cut short
            zarr.consolidate_metadata(self.location.target, zarr_format=3)

    def write(self, name: str, dataset: xarray.Dataset) -> None:
        """Replace a group. It counts as present only once all of it is there."""
        group = self.root(write=True).create_group(name, overwrite=True)
        variables: Any = {key: (x.dims, x.values) for key, x in dataset.variables.items()}
        write_variables(group, variables)
        complete(group, list(variables), dataset.attrs)

    def has(self, name: str) -> bool:
        """Whether the group was written to its end."""
        return "variables" in _attributes(self.location, f"{name}/zarr.json")

    def read(self, name: str) -> xarray.Dataset:
        """A group that `write` wrote."""
        root = self.root()
        try:
            attributes: dict[str, Any] = dict(root[name].attrs)
            if attributes.pop("checksum") != seal(attributes):
                raise ValueError
            arrays = {key: root[f"{name}/{key}"] for key in attributes.pop("variables")}
        except (KeyError, ValueError):
            raise damaged(root, f"/{name} is missing, incomplete or corrupt") from None
        return labelled({key: read_variable(array) for key, array in arrays.items()}, attributes)

    def children(self, name: str) -> list[str]:
        """The paths of the complete groups under `name`."""
        parent = self.root().get(name)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Object at .* is not recognized")
            groups = list(parent.groups()) if isinstance(parent, zarr.Group) else []
        return sorted(f"{name}/{key}" for key, group in groups if "variables" in group.attrs)


def _root_attributes(path: Location) -> dict[str, Any] | None:
    attributes = _attributes(path, "zarr.json")
    return attributes if attributes.get("format") == FORMAT else None


def _attributes(path: Location, key: str) -> dict[str, Any]:
    try:
        return dict(json.loads(path.get([key])[0] or b"")["attributes"])
    except (ValueError, KeyError, TypeError):
        return {}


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
