"""Euler allocations from a model: rounds of batches, run until the tolerance is met."""
