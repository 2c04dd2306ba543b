"""What the commands and the Python functions do. Each gets its allocations from `solve`."""
