"""Random streams that depend on what is computed, never on where or when."""

import hashlib

import numpy as np


def stream(
    seed: int, allocation: str, stage: str, batch: int = 0, segment: int = 0
) -> np.random.Generator:
    """The generator that belongs to one segment of one batch."""
    key = (*_words(allocation), *_words(stage), batch, segment)
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))


def apart(rng: np.random.Generator) -> np.random.Generator:
    """A generator that takes one number of `rng`, however many it gives."""
    return np.random.Generator(np.random.SFC64(rng.bit_generator.random_raw()))


def _words(text: str) -> list[int]:
    return np.frombuffer(hashlib.sha256(text.encode()).digest()[:16], "<u4").tolist()
