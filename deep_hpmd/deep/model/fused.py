"""The world model's mean step in fewer operations, for rollouts that a plant waits for."""

import torch
from torch import Tensor

from deep_hpmd.deep.model.world import WorldModel
from deep_hpmd.deep.nn.scaling import LIMIT


class FusedStep:
    """From the last hidden layer on, a step is affine but for clipping and categories: it is one product.

    That product is read off the model's own methods, so it holds until the model is fitted again.
    """

    def __init__(self, world: WorldModel) -> None:
        self.world, self.encoder, self.weights = world, world.encoder, world.trainer.average
        sizes = [self.encoder.width, world.spec.actions, world.settings.width]
        small = 2**-6  # so that nothing is clipped
        basis = torch.eye(sum(sizes), device=world.unexplained.device, dtype=torch.float32)
        found = self._affine(*torch.cat([0 * basis[:1], small * basis]).split(sizes, -1))
        self.offset = found[0]
        self.from_inputs, self.from_hidden = ((found[1:] - found[0]) / small).split(
            [sum(sizes[:2]), sizes[2]]
        )

    def __call__(self, states: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
        """The next states [B, L], and the last hidden layer [B, width]."""
        world, encoder = self.world, self.encoder
        inputs = torch.cat([states, world.applied(states, actions)], -1)
        hidden = world.dynamics.hidden(self.weights, inputs)
        known = torch.addmm(self.offset, inputs, self.from_inputs).addmm_(hidden, self.from_hidden)
        if world.categories.width:
            logits = known[:, encoder.numbers : encoder.variables]
            logits.copy_(world.categories.draw(logits, 1, None)[0][:, 0])
        return encoder.embed(self.weights, known.clamp_(-LIMIT, LIMIT)), hidden

    def _affine(self, states: Tensor, actions: Tensor, hidden: Tensor) -> Tensor:
        """The variables and the past, with logits in the place of the categories."""
        world = self.world
        numbers, logits, *_ = world.dynamics.head(self.weights, hidden).split_with_sizes(world.heads, -1)
        numbers = world.linear(torch.cat([states, actions], -1), numbers)
        variables = torch.cat([world.numbers.mean(numbers, states[:, : self.encoder.numbers]), logits], -1)
        return self.encoder.after(states, actions, variables)
