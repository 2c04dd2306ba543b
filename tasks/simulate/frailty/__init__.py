"""Draws, lines and moves under an Archimedean or nested copula."""
