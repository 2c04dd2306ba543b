"""Create and open archives, and refuse any folder that is not this run's."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import xarray

from ...models.errors import InputError, name_list
from ..files.location import Location
from .groups import (
    attributes_in,
    consolidated_metadata,
    get_nodes,
    group_node,
    put_nodes,
    read_group,
    write_group,
)
from .names import group_name
from .schema import (
    BOOKS,
    FORECASTS,
    FORMAT,
    FORMAT_VERSION,
    INPUTS,
    REFITS,
    SHARED_BY_BOOKS,
    labelled_dataset,
)

_STATIC = 'its model is static, so it continues only with model = "static", or --model static'


@dataclass(frozen=True)
class Archive:
    """A handle on an archive. It holds nothing open, so it can be sent to a worker.

    One book of a job is an archive within the `whole`, whose model it shares.
    """

    location: Location
    whole: Location | None = field(default=None, kw_only=True)
    lasting: ClassVar[bool] = True

    @staticmethod
    def open(path: Location) -> "Archive":
        """An existing archive or book, in a format that this release reads."""
        attributes = _root_attributes(path)
        if attributes is None and (named := re.fullmatch(rf"(.+?)/{BOOKS}/(.+?)/?", str(path))):
            return Archive.open(Location.of(named[1])).open_book(named[2])
        if attributes is None and path.is_vacant():
            raise InputError(f"{path}: there is no such archive. Check the path.")
        if attributes is None:
            raise InputError(
                f"{path}: this is not a riskalloc archive, or its zarr.json is damaged. Give the "
                "--out of a run."
            )
        if attributes.get("format_version") not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"{path}: the archive has format version {attributes.get('format_version')}, and "
                f"this riskalloc reads up to version {FORMAT_VERSION}. Upgrade riskalloc."
            )
        whole = path.parent.parent if "book" in attributes else None
        if whole and (_root_attributes(whole) or {}).get("identity") != attributes["identity"]:
            raise InputError(
                f"{path}: this book has been taken out of its archive, which holds its model. "
                "Copy the whole archive."
            )
        return Archive(path, whole=whole)

    @staticmethod
    def existing(path: Location, identity: Mapping[str, Any]) -> "Archive | None":
        """The archive of this identity at `path`, or None if the place is free for one."""
        if path.is_vacant():
            return None
        if (attributes := _root_attributes(path)) is None:
            raise InputError(
                f"{path}: this exists and is not a riskalloc archive, so it was left as it is. "
                "Choose another --out."
            )
        archive = Archive.open(path)
        if archive.whole:
            raise InputError(f"{path}: this is one book of an archive. Choose another --out.")
        if differences := _differences(attributes["identity"], identity):
            static = "fit.model was None and is now 'dynamic'" in differences
            raise InputError(
                f"{path}: this archive belongs to another run, so it was left as it is: "
                f"{_STATIC if static else '; '.join(differences)}. Choose another --out."
                + _reading_hint(archive, identity)
            )
        return archive

    @classmethod
    def create(cls, path: Location, identity: Mapping[str, Any]) -> Self:
        """A new archive, at a place that `existing` found free. Another run may get there first."""
        try:
            put_nodes(path, {"": _root(identity)}, only_new=True)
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

    def book(self, name: str) -> "Archive":
        """The archive of the named book, whether or not it exists yet."""
        return Archive(self.location / f"{BOOKS}/{group_name(name)}", whole=self.location)

    def add_books(self, names: list[str]) -> None:
        """Create an archive for each of these books that has none."""
        identity = self.attributes["identity"]
        put_nodes(self.location, {BOOKS: group_node({})}, only_new=True)
        roots = {f"{BOOKS}/{group_name(name)}": _root(identity, book=name) for name in names}
        put_nodes(self.location, roots, only_new=True)

    def record_books(self, outcome: Mapping[str, Any] | None) -> None:
        """Record which books `finished`, and why any `failed`. It is None during a run."""
        self.begin({**self.attributes, BOOKS: outcome})

    @property
    def has_books(self) -> bool:
        """Whether the archive's latest job has many books."""
        return bool(self.attributes.get("job", {}).get("portfolio", {}).get(BOOKS))

    @property
    def outcome_of_books(self) -> dict[str, Any]:
        """The books that the latest run `finished`, and why any `failed`: none during a run."""
        root = _root_attributes(self.whole or self.location) or {}
        return root.get(BOOKS) or {"finished": [], "failed": {}}

    def home(self, name: str) -> Location:
        """The location of the archive that holds a group: the whole, for what books share."""
        shared = name in SHARED_BY_BOOKS or name.startswith(f"{REFITS.path}/")
        return self.whole if self.whole and shared else self.location

    def begin(self, attributes: Mapping[str, Any]) -> None:
        """Record a run's start. This also drops the consolidated metadata."""
        own = {**self._stored_attributes(), **attributes, "format_version": FORMAT_VERSION}
        put_nodes(self.location, {"": group_node(own)})

    def finish(self) -> None:
        """Consolidate the metadata for xarray. It goes stale, so riskalloc never reads it."""
        root = group_node(self._stored_attributes())
        root["consolidated_metadata"] = consolidated_metadata(self.location, FORECASTS.path)
        put_nodes(self.location, {"": root})

    def write(self, name: str, dataset: xarray.Dataset) -> None:
        """Replace a group. It counts as present only once all of it is there."""
        variables: Any = {key: (x.dims, x.values) for key, x in dataset.variables.items()}
        write_group(self.home(name), name, variables, dataset.attrs)

    def has(self, name: str) -> bool:
        """Whether the group was written to its end."""
        return "variables" in attributes_in(get_nodes(self.home(name), [name])[0])

    def read(self, name: str) -> xarray.Dataset:
        """Read a group that `write` wrote."""
        return labelled_dataset(*read_group(self.home(name), name))

    def children(self, name: str) -> list[str]:
        """The paths of the complete groups under `name`."""
        paths = sorted(f"{name}/{folder}" for folder in self.location.folders(name))
        nodes = zip(paths, get_nodes(self.location, paths), strict=True)
        return [path for path, node in nodes if "variables" in attributes_in(node)]

    def _stored_attributes(self) -> dict[str, Any]:
        if (attributes := _root_attributes(self.location)) is None:
            raise InputError(
                f"{self.location}: the archive cannot be reached. On a cluster, give an --out on a "
                "disk that the workers share."
            )
        return attributes

    def open_book(self, name: str) -> "Archive":
        """The archive of the named book, which must exist."""
        if (book := self.book(name)).attributes:
            return book
        paths = [f"{BOOKS}/{folder}" for folder in self.location.folders(BOOKS)]
        known = sorted(attributes_in(x).get("book", "") for x in get_nodes(self.location, paths))
        raise InputError(
            f"{self.location}: there is no book {name!r}. "
            + (f"Choose from: {name_list(known)}." if known else "Its job had no `books`.")
        )


def _root(identity: Mapping[str, Any], **others: str) -> dict[str, Any]:
    own = {"format": FORMAT, "format_version": FORMAT_VERSION, "identity": identity}
    return group_node(own | others)


def _root_attributes(path: Location) -> dict[str, Any] | None:
    attributes = attributes_in(get_nodes(path, [""])[0])
    return attributes if attributes.get("format") == FORMAT else None


def _reading_hint(archive: Archive, identity: Mapping[str, Any]) -> str:
    """A sentence on the keys that read the files as the archive's job did, if any may help."""
    root = archive.attributes
    stored, data, keys = root["identity"], root.get("job", {}).get("data", {}), []
    if "synchronisation_digest" in identity.keys() - stored.keys():
        keys.append("synchronise = false")
    if stored.get("data_digest") != identity.get("data_digest") and archive.has(INPUTS.path):
        inputs = archive.read(INPUTS.path).attrs
        kinds = {finding["kind"] for finding in inputs.get("findings", ())}
        if not data.get("adjust_splits") and kinds & {"split", "tick", "jump", "drop", "stopped"}:
            keys.append("adjust_splits = false")
        if "returns" in data and not inputs.get("percent", data.get("percent")):
            keys.append("percent = false")
        if data.get("exchange_rates"):
            market = inputs.get("market", {})
            cash = [x for x in market.get("exchange_rates", ()) if x in market["currencies"]]
            keys.append(f"cash = {json.dumps(cash)}")
    listed = ", ".join(f"`{key}`" for key in keys)
    return f" If the files are the same, continue it with {listed} under [data]." if keys else ""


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
