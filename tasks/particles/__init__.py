"""Populations of weighted particles, and the steps that lead them into a rare event.

A particle is a latent vector of the copula, so every step works in the copula's space.
"""
