"""Draws of a loan book: its factors, and then its defaults, which are independent given those."""
