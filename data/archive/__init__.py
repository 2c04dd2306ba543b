"""The Zarr v3 archive of a run. Its format is described in docs/archive.md."""
