"""Named random streams, so that changing one component does not change another's noise."""

import hashlib
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class RandomStreams:
    """Derives all random generators of a run from the scenario's seed."""

    seed: int

    def create_generator(self, name: str) -> np.random.Generator:
        """Return a new generator that depends only on `seed` and `name`."""
        key = int.from_bytes(hashlib.sha256(name.encode()).digest()[:16], "little")
        return np.random.default_rng([self.seed, key])
