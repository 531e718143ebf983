"""MuZero's representation function: from observations to latent states."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from deep_hpmd.data.window import Window
from deep_hpmd.deep.model.past import Past
from deep_hpmd.deep.model.settings import WorldSettings
from deep_hpmd.deep.nn.modules import OwnNetwork
from deep_hpmd.deep.nn.networks import FILTERS, MLP, ObservationNetwork, Weights
from deep_hpmd.deep.nn.scaling import Inputs, reciprocal, thumbnail


class Encoder:
    """A latent state is [variables, past, features]. The dynamics predicts the first, and the others follow.

    The variables are the standardised quantities, the action mask, the code of an image or a wide vector, and
    the one-hot categories. They keep the state from collapsing. The past holds a window's earlier steps. The
    features are learned from both, for whatever helps the dynamics, and the value and the prior read them
    too. With no features this is the identity.
    """

    saved = ("inputs", "scaling", "past")

    def __init__(
        self,
        window: Window,
        features: int,
        settings: WorldSettings,
        device: torch.device,
        own: Callable[[tuple[int, ...]], torch.nn.Module] | None = None,
    ) -> None:
        """`own` makes a user's module for inputs of a shape. It gives an image's code or the features."""
        self.window, self.spec, self.features, self.settings = window, window.spec, features, settings
        width, code = settings.width, settings.code
        spec = self.spec if self.spec.wide else window.head  # all that is not the past
        self.inputs = Inputs(spec, device)
        self.quantities = 0 if spec.wide else len(self.inputs.quantities)
        self.past = Past(window, self.spec.width - spec.width, device)
        self.scaling = self.inputs.scaling()
        self.measured = self.quantities + spec.actions * spec.masked  # the variables given as numbers
        self.numbers = self.measured + code * spec.has_latent_code  # all but the categories
        self.variables = self.numbers + self.inputs.hot
        known = self.variables + self.past.width
        self.width = known + features
        self.layer: MLP | OwnNetwork = MLP("features", [known, features], last=3**0.5)
        self.vision = ObservationNetwork("encoder", self.inputs, [width, code - 2 * FILTERS * spec.keypoints])
        self.own_vision = None
        if own and spec.image:
            self.own_vision = OwnNetwork(own(spec.image), spec.image, code, device)
        elif own:
            self.layer = OwnNetwork(own((known,)), (known,), features, device)
        if spec.has_latent_code:
            blank = self.prepare(torch.zeros(1, self.spec.width, device=device, dtype=torch.float32))
            self.decoder = MLP("decoder", [code, width, self._thumbnail(blank).shape[1]])

    def initial(self, generator: torch.Generator) -> Weights:
        networks: list[MLP | ObservationNetwork | OwnNetwork] = (
            [self.own_vision or self.vision, self.decoder] if self.spec.has_latent_code else []
        )
        networks += [self.layer] if self.features else []
        return {key: x for network in networks for key, x in network.initial(generator).items()}

    def observe(self, observations: Tensor, following: Tensor) -> None:
        """Take the scale of things from the observations [B, D] of new steps."""
        now, later = (x[:, self.inputs.quantities[: self.quantities]] for x in (observations, following))
        self.scaling = self.inputs.update(torch.cat([observations, following]))
        if self.past.width:
            self.past.observe(later - now, self.scaling[1, : self.quantities])

    def prepare(self, observations: Tensor) -> tuple[Tensor, ...]:
        """The scaled inputs, which many gradient steps can share: the past, the columns, and any image."""
        head, past = observations.to(self.spec.dtype).tensor_split([self.inputs.spec.width], -1)
        return self.past.encode(past), *self.vision.prepare(head, self.scaling)

    def read(self, weights: Weights, prepared: tuple[Tensor, ...], legal: Tensor | None) -> Tensor:
        """The variables and the past [B, V + P] of prepared observations."""
        past, columns, *image = prepared
        between = [] if legal is None else [legal.float()]
        if self.own_vision:
            between.append(self.own_vision(weights, *image).tanh())
        elif self.spec.has_latent_code:
            seen = self.vision.seen(weights, columns, *image)
            between += [self.vision.mlp(weights, seen).tanh(), seen[:, seen.shape[1] - self.vision.points :]]
        if not (between or self.past.width):
            return columns
        hot = columns[:, len(self.inputs.quantities) :]
        return torch.cat([columns[:, : self.quantities], *between, hot, past], -1)

    def after(self, states: Tensor, actions: Tensor, variables: Tensor) -> Tensor:
        """The variables [B, V] that follow states [B, L] and actions [B, A], with their past."""
        if not self.past.width:
            return variables
        changes = variables[:, : self.quantities] - states[:, : self.quantities]
        hot, past = states[:, self.numbers : self.variables], self.past_of(states)
        return torch.cat([variables, self.past.push(past, changes, hot, actions)], -1)

    def embed(self, weights: Weights, known: Tensor) -> Tensor:
        """Latent states [B, width] from their variables and past."""
        if not self.features:
            return known
        return torch.cat([known, functional.silu(self.layer(weights, known))], -1)

    def decode(self, latents: Tensor) -> Tensor:
        """The observation rows [B, D] of latent states. A code cannot be decoded."""
        assert not self.spec.has_latent_code
        inputs, (shift, gain) = self.inputs, self.scaling
        rows = latents.new_empty(len(latents), self.spec.width, dtype=self.spec.dtype)
        rows[:, inputs.quantities] = shift + latents[:, : self.quantities] * reciprocal(gain)
        rows[:, inputs.spec.width :] = self.past.decode(self.past_of(latents))
        inputs.one_hot.fill(rows, latents[:, self.numbers : self.variables])
        return rows

    def legal(self, latents: Tensor) -> Tensor | None:
        """The legal actions [B, A]: exact for an encoded observation, and never none for a predicted one."""
        if not self.spec.masked:
            return None
        mask = latents[:, self.quantities : self.measured]
        return mask >= mask.amax(-1, keepdim=True).clamp(max=0.5)

    def reconstruction_loss(
        self, weights: Weights, variables: Tensor, prepared: tuple[Tensor, ...]
    ) -> Tensor:
        """For the variables of the first prepared observations."""
        redrawn = self.decoder(weights, variables[:, self.measured : self.numbers])
        return functional.mse_loss(redrawn, self._thumbnail(tuple(x[: len(variables)] for x in prepared)))

    def _thumbnail(self, prepared: tuple[Tensor, ...]) -> Tensor:
        """[B, T]: the means of neighbouring pixels, or of neighbouring quantities."""
        _, columns, *image = prepared
        if not image:
            return (
                functional.adaptive_avg_pool1d(columns, self.settings.thumbnail**2)
                * columns.shape[1] ** 0.5
                / 16
            )
        return thumbnail(image[0], self.settings.thumbnail)

    def measures(self, latents: Tensor, places: Tensor) -> Tensor:
        """The quantities [..., K] at `places` [K] among the variables, in their own units."""
        shift, gain = self.scaling[:, places]
        return torch.addcmul(shift, latents[..., places], reciprocal(gain))

    def past_of(self, latents: Tensor) -> Tensor:
        return latents[:, self.variables : self.variables + self.past.width]
