"""Draws of an insurer's year, assembled from lines, events and the nodes of a tree."""
