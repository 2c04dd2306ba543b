"""Correlated normal vectors in single precision."""

import math

import numpy as np
from numpy.typing import NDArray

from ....models.arrays import Floats
from ....models.copulas.elliptical import upper_factor
from ...compiled import lean_kernel
from ..repeats import Repeats

_PANEL = 96


def standard_normals(rng: np.random.Generator, rows: int, columns: int) -> Floats:
    """Box–Muller on NumPy's vectorised functions: several times faster than its ziggurat.

    The radius takes 40 bits, so a pair reaches beyond 7.5 standard deviations.
    """
    pairs = (rows * columns + 1) // 2
    radius, angle = np.empty(pairs, np.float32), np.empty(pairs, np.float32)
    _split_bits(rng.bit_generator.random_raw(pairs), radius, angle)
    np.log(radius, out=radius)
    radius *= np.float32(-2)
    np.sqrt(radius, out=radius)
    normals = np.empty((2, pairs), np.float32)
    np.cos(angle, out=normals[0])
    np.sin(angle, out=normals[1])
    normals *= radius
    return normals.reshape(-1)[: rows * columns].reshape(rows, columns)


@lean_kernel
def _split_bits(bits: NDArray[np.uint64], uniform: Floats, angle: Floats) -> None:
    for i in range(len(bits)):
        uniform[i] = (np.int64(bits[i] >> np.uint64(24)) + 0.5) * 2.0**-40
        turn = (np.int32(bits[i] & np.uint64(0xFFFFFF)) + 0.5) * 2.0**-24
        angle[i] = (turn - 0.5) * (2 * math.pi)


def with_opposites(values: Floats, alike: int) -> Floats:
    """Each value, followed by its negative if two are `alike`."""
    return np.outer(values, [1, -1][:alike]).ravel()


def move_normals(normals: Floats, amounts: Floats, movers: Floats) -> Floats:
    """Each vector plus a row of amounts × movers. With twice the rows, its negative follows it."""
    out = np.empty((len(amounts), normals.shape[1]), np.float32)
    _move(normals, amounts.astype(np.float32, "C"), movers.astype(np.float32, "C"), out)
    return out


@lean_kernel
def _move(normals: Floats, amounts: Floats, movers: Floats, out: Floats) -> None:
    alike = 2 if len(out) > len(normals) else 1
    for row in range(len(out)):
        sign, own = np.float32(1 - 2 * (row % alike)), normals[row // alike]
        for i in range(out.shape[1]):
            out[row, i] = sign * own[i]
        for k in range(len(movers)):
            for i in range(out.shape[1]):
                out[row, i] += amounts[row, k] * movers[k, i]


class CorrelatedNormals:
    """Draws from N(0, correlation), where the matrix may be singular."""

    def __init__(self, correlation: Floats) -> None:
        self.size, self._correlation = len(correlation), correlation
        self.factor, self._repeats = upper_factor(correlation), Repeats()
        independent = np.array_equal(correlation, np.eye(self.size))
        # Panels skip most of the triangle's zeros. SciPy's triangular product would skip them
        # all, but it holds the interpreter lock.
        self._panels = [
            (start, np.ascontiguousarray(self.factor[:stop, start:stop], dtype=np.float32))
            for start in ([] if independent else range(0, self.size, _PANEL))
            for stop in [min(start + _PANEL, self.size)]
        ]

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Draw `count` vectors, one to a row."""
        return self._repeats.drawn(self._draw, rng, count)

    def _draw(self, rng: np.random.Generator, count: int) -> Floats:
        return self.correlate(standard_normals(rng, count, self.size))

    def times_correlation(self, vectors: Floats) -> Floats:
        """Each vector along the last axis, times the matrix."""
        return (vectors.reshape(-1, self.size) @ self._correlation).reshape(vectors.shape)

    def correlate(self, white: Floats) -> Floats:
        """Correlated normal vectors, from rows of independent normals."""
        if not self._panels:
            return white
        normals = np.empty_like(white)
        for start, panel in self._panels:
            np.matmul(white[:, : len(panel)], panel, out=normals[:, start : len(panel)])
        return normals


class FactorNormals(CorrelatedNormals):
    """Correlated normals from a few common factors, at a cost that is linear in the assets."""

    def __init__(self, correlation: Floats, loadings: Floats) -> None:
        super().__init__(correlation)
        self._loadings = np.ascontiguousarray(loadings.T, np.float32)
        self._own = np.sqrt(np.maximum(1 - np.sum(loadings**2, axis=1), 0)).astype(np.float32)
        firsts = (correlation == 1).argmax(axis=1)  # twins share their own part too
        self._twins = np.flatnonzero(firsts != np.arange(self.size))
        self._firsts = firsts[self._twins]

    def _draw(self, rng: np.random.Generator, count: int) -> Floats:
        normals = standard_normals(rng, count, self.size)
        normals *= self._own
        normals += standard_normals(rng, count, len(self._loadings)) @ self._loadings
        normals[:, self._twins] = normals[:, self._firsts]
        return normals
