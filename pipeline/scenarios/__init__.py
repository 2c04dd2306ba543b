"""Allocations of rows that are used as they are."""
