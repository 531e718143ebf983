"""`sampler=all`: every legal pair of a finite MDP."""

import torch

from deep_hpmd.samplers.base import Pairs, States, every_action


class AllSampler:
    def __init__(self, states: States, actions: int) -> None:
        self.pairs = every_action(states, actions)
        self.metrics: dict[str, float] = {}

    def __call__(self, generator: torch.Generator) -> Pairs:
        return self.pairs
