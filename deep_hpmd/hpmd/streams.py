"""Random numbers as a function of the seed, an iteration or step, and the name of the part that draws them.

No part's draws depend on another's, so work can be redone or shared out, and no generator is ever saved.
"""

import hashlib

import numpy as np
import torch
from torch import Generator, Tensor


def derived_seed(*key: int | str) -> int:
    digest = hashlib.blake2b("/".join(map(str, key)).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


class Streams:
    """`streams[name]` is always the same generator, so a part may keep it. `begin` seeds them all anew."""

    def __init__(self, seed: int, device: torch.device) -> None:
        self.seed, self.device = seed, device
        self._iteration = -1  # while the parts are made
        self._generators: dict[str, Generator] = {}

    def __getitem__(self, name: str) -> Generator:
        if name not in self._generators:
            self._generators[name] = Generator(self.device)
            self._seed(name)
        return self._generators[name]

    def begin(self, iteration: int) -> None:
        self._iteration = iteration
        for name in self._generators:
            self._seed(name)

    def _seed(self, name: str) -> None:
        self._generators[name].manual_seed(derived_seed(self.seed, self._iteration, name))


def numpy_generator(generator: torch.Generator) -> np.random.Generator:
    """A stream that `generator` alone determines, so that a checkpoint needs no second state."""
    return np.random.Generator(np.random.SFC64(int(torch.randint(2**62, (), generator=generator))))


def random_uniform(generator: Generator, *shape: int) -> Tensor:
    """In float32 whatever the caller's default is, as another dtype would draw other numbers."""
    return torch.rand(shape, generator=generator, device=generator.device, dtype=torch.float32)


def random_normal(generator: Generator, *shape: int) -> Tensor:
    return torch.randn(shape, generator=generator, device=generator.device, dtype=torch.float32)
