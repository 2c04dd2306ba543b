"""Markov kernels that leave the losses' law, given a crisis event, unchanged.

Each moves many chains at once, one to a row, and its state is their losses and nothing else.
"""
