"""A user's `nn.Module` as a function of a dict of weights, so that it is trained and saved like our own."""

import copy

import torch
from torch import Tensor

from deep_hpmd.deep.nn.networks import MLP, Weights
from deep_hpmd.errors import UserError, one_line


class OwnNetwork:
    """The module on inputs [B, *shape], and a linear layer from whatever it gives to [B, outputs].

    It is a copy in evaluation mode, so it holds no state but its parameters. Frozen ones are not trained.
    """

    def __init__(
        self, module: torch.nn.Module, shape: tuple[int, ...], outputs: int, device: torch.device
    ) -> None:
        self.module = copy.deepcopy(module).to(device, torch.float32).eval()
        try:
            width = (
                self.module(torch.zeros(2, *shape, device=device, dtype=torch.float32))
                .reshape(2, -1)
                .shape[1]
            )
        except (RuntimeError, TypeError, AttributeError) as error:
            raise UserError(
                f"Your encoder cannot read a batch of shape {(2, *shape)}: {one_line(error)}\n"
                "Take that shape, and return one tensor."
            ) from error
        self.head = MLP("own.head", [width, outputs], last=3**0.5)
        self.trained = {name: x for name, x in self.module.named_parameters() if x.requires_grad}

    def initial(self, generator: torch.Generator) -> Weights:
        # Flat, because the trainer would take a torch layer's matrix for one of ours, which are transposed.
        flat = {f"own.module.{name}": x.detach().flatten().clone() for name, x in self.trained.items()}
        return flat | self.head.initial(generator)

    def __call__(self, weights: Weights, inputs: Tensor) -> Tensor:
        parameters = {name: weights[f"own.module.{name}"].view(x.shape) for name, x in self.trained.items()}
        return self.head(
            weights, torch.func.functional_call(self.module, parameters, inputs).reshape(len(inputs), -1)
        )
