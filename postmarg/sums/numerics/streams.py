"""Independent streams of uniform numbers: pseudo-random, or scrambled Sobol points."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

from postmarg.core.types import Array, Seed

STREAMS = 32  # at least this many, and fewer than twice as many


@dataclass(frozen=True)
class Stream:
    """`size` points that depend on `seed` alone, so that any worker can produce them."""

    seed: np.random.SeedSequence
    size: int
    sobol: bool

    def blocks(self, dimension: int, rows: int) -> Iterator[Array]:
        """Yield the points strictly inside (0, 1), shaped (dimension, at most `rows`). `rows` is a power of two."""
        rng = np.random.default_rng(self.seed.generate_state(4))
        if self.sobol:
            # Scrambling costs by the bit, and only in few dimensions is the error small enough to need many.
            bits = max(30 if dimension <= 3 else 20, min(self.size.bit_length() + 7, 40))
            engine = qmc.Sobol(dimension, bits=bits, rng=rng)
            # A random shift below the last bit makes each coordinate exactly uniform.
            fine = rng.uniform(2.0**-53, 2.0**-bits - 2.0**-53, (dimension, 1))
        for start in range(0, self.size, rows):
            count = min(rows, self.size - start)
            if self.sobol:
                yield np.add(engine.random(count).T, fine, order="C")
            else:
                yield np.maximum(rng.random((dimension, count)), 2.0**-54)


def root_seed(rng: Seed) -> np.random.SeedSequence:
    """Return the seed from which all streams of one call are spawned."""
    if isinstance(rng, np.random.SeedSequence):
        rng = np.random.default_rng(rng.generate_state(4))
    return np.random.SeedSequence(np.random.default_rng(rng).integers(2**63, size=2).tolist())


def make_streams(seed: np.random.SeedSequence, replications: int, sobol: bool, count: int = STREAMS) -> list[Stream]:
    """Share replications among streams. Sobol streams each get a power of two, so the total is rounded up."""
    if sobol:
        size = 1 << max((replications // count).bit_length() - 1, 0)
        sizes = [size] * -(-replications // size)
    else:
        count = min(count, -(-replications // 4096))  # their error needs no more than one stream
        sizes = np.diff(np.arange(count + 1) * replications // count).tolist()
    return [Stream(child, size, sobol) for child, size in zip(seed.spawn(len(sizes)), sizes, strict=True)]
