"""Random streams. Each is a function of names alone, so order, workers and other methods cannot change it."""

import json
from dataclasses import dataclass
from hashlib import sha256

import numpy as np


@dataclass(frozen=True)
class Streams:
    """The streams of one replicate. Stored studies depend on every detail here."""

    seed: int
    scenario: str
    replicate: int

    def data(self) -> np.random.Generator:
        return self._stream("data")

    def method(self, name: str) -> np.random.Generator:
        return self._stream("method", name)

    def shared(self, name: str) -> np.random.Generator:
        return self._stream("shared", name)

    def _stream(self, *purpose: str) -> np.random.Generator:
        key = json.dumps([self.seed, self.scenario, self.replicate, *purpose])
        return np.random.Generator(np.random.PCG64(int.from_bytes(sha256(key.encode()).digest(), "big")))
