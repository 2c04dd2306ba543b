"""Draws of the risk factors: plain, along lines, by Markov moves, and over several periods."""
