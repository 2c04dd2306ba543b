"""Draws, lines and moves under a Gaussian or t copula, or independence."""
