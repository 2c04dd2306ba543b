"""Allocations of the user's own scenarios, which are taken as the whole distribution."""
