"""Loan books: their files, their ratings and their sectors."""
