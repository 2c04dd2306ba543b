"""The one way to an allocation, which starts at `solve.solve`."""
