"""Sizes that meet risk budgets, have the least risk, or bring a book within its limits."""
