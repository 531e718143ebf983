"""A user's parts behind the loop's interfaces. Whatever they return is checked here.

They subclass nothing of ours, so this is also the one place that looks for their optional methods.

Everything is a torch tensor on the run's device, with a batch of B first. `observations` are rows [B,
inputs]: an image's pixels, channels first, and then the other numbers, with categories counted from 0. They
are float64, or float32 with an image. A discrete action is an index from 0, and a continuous one a vector in
[-1, 1].

A `mirror` needs discrete actions. Its step is `project(beta * gradient(pi) + eta * Q)`.

- `potential(pi)` gives h(pi) [B], for probabilities [B, A] in float64.
- `gradient(pi)` gives its gradient [B, A].
- `project(dual)` gives the pi [B, A] that maximises <dual, pi> - h(pi). An entry of minus infinity gets
  probability 0.

A `stepsize` has `eta(k, distance, spread)`, which gives eta_k, from 0 to infinity. All are Python numbers.
`distance` is the largest divergence from pi_k to a greedy policy, as in Theorem 4.1, and infinite for
continuous actions. `spread` is the root mean square advantage, or its slope where the learned model gives
one.

A `critic` has:

- `fit(observations, targets, weights, generator)`, which gives theta, a dict of tensors that is stored.
  `targets` and `weights` are [B, A], and a pair of weight 0 has no target.
- `q_values(theta, observations)`, which gives Q [B, A] from theta alone.
- `features(observations)`, [B, A, d] or [B, d], for `sampler=design`.

For continuous actions those are `fit(observations, actions, targets, weights, generator)` and
`q_values(theta, observations, actions)`. There are K = `sampler.actions` actions [B, K, n] at each state, and
targets, weights and Q are [B, K]. The policy is Gaussian, so it steps along the parabola through Q at -1, 0
and 1 on each axis. That is exact for a Q that is concave and quadratic in each action, with no products of
two.

A `lookahead` has `estimate(states, actions, generator)`, which gives Q_h [B].

A `model` needs `method=deep` or `mcts`, and has:

- `step(observations, actions, generator)`, which gives one sample: next observations, rewards [B], and the
  chance [B] that the episode goes on. With `deterministic = True`, one sample serves for a step.
- `legal(observations)`, booleans [B, A], if there are masks.
- Optionally `fit(observations, actions, next_observations, rewards, terminated, generator)`, which gets all
  of replay at each iteration, and may give a dict of numbers to log. Without it, the model's steps count in
  `simulator_steps`.

A class gets its part's `kwargs`, and whichever of these its constructor names:

- `inputs`, `actions`: the width of an observation; the number of actions, or of their dimensions.
- `gamma`: 0.99 while real episodes are still to decide it.
- `h`: 0 while the run chooses its depth, which it never does with your own lookahead or model.
- `generator`: the part's own. `generator.device` is the run's device.
- `model`, for a lookahead: it has `step` as above, and `legal(states)`, which is None without masks. States
  are the model's own, such as latent ones.
- `value`, for a lookahead: `value(states, generator)` estimates V^pi_k [B].

An `encoder` is a `torch.nn.Module`. With an image it reads the standardised image [B, C, H, W], and replaces
the convolutions. Otherwise it reads [B, inputs]: standardised numbers, any action mask, one-hot categories,
then any earlier steps. It then replaces the learned features, which a state holds beside those numbers. It
may return any tensor with B first, and a linear layer follows. Its class gets `model.kwargs`, and `shape` and
`inputs` (the product of that shape) if it names them.
"""

import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from deep_hpmd.assembly.own import make
from deep_hpmd.data.replay import Replay
from deep_hpmd.data.spec import Spec
from deep_hpmd.deep.model.refit import SelfFitting
from deep_hpmd.errors import UserError
from deep_hpmd.hpmd.critics.theta import mixed, span
from deep_hpmd.hpmd.mirror import MirrorMap, penalty
from deep_hpmd.hpmd.pairs import Pairs
from deep_hpmd.hpmd.protocols import Estimate, Theta, Transition
from deep_hpmd.hpmd.state import snapshot

_PREFIX = "own."


def _checked(what: str, result: Any, *shape: int) -> Tensor:
    if torch.compiler.is_compiling():  # an export cannot branch on data
        return result
    if not isinstance(result, Tensor) or result.shape != shape:
        found = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else type(result).__name__
        raise UserError(f"Your {what} gave {found}. Return a tensor of shape {shape}.")
    if not result.isfinite().all():
        raise UserError(f"Your {what} gave NaN or infinity. Return finite numbers.")
    return result


def own_mirror(own: Any) -> MirrorMap:
    """From a potential h, its gradient, and project(y) = argmax over the simplex of <y, pi> - h(pi)."""

    def project(dual: Tensor) -> Tensor:
        pi = _checked("mirror's `project`", own.project(dual), *dual.shape)
        if not torch.compiler.is_compiling() and ((pi < 0).any() or ((pi.sum(-1) - 1).abs() > 1e-5).any()):
            raise UserError("Your mirror's `project` left the simplex. Return probabilities that sum to 1.")
        return pi.masked_fill(dual == -math.inf, 0)

    def gradient(pi: Tensor) -> Tensor:
        slope = own.gradient(pi)
        # The slope of an entropy is minus infinity at 0.
        _checked(
            "mirror's `gradient`", slope.clamp(min=-1) if isinstance(slope, Tensor) else slope, *pi.shape
        )
        return slope

    def step(log_pi: Tensor, regrets: Tensor, log_eta: Tensor, beta: float) -> Tensor:
        return project(beta * gradient(log_pi.exp()) - penalty(regrets, log_eta, 1e100)).log()

    def to_greedy(log_pi: Tensor, regrets: Tensor) -> Tensor:
        pi, worse = log_pi.exp(), regrets > 0
        slope = gradient(pi)
        nearest = project(slope.masked_fill(worse, -math.inf))
        linear = (slope * (nearest - pi)).masked_fill(nearest == pi, 0).sum(-1)
        distance = _checked("mirror's `potential`", own.potential(nearest) - own.potential(pi), len(pi))
        # The difference is blind below its rounding, and Theorem 4.1 allows only too large a step.
        return (
            ((distance - linear).clamp(min=0) + 1e-14).log().masked_fill((pi * worse).sum(-1) == 0, -math.inf)
        )

    return MirrorMap(step, to_greedy)


def own_encoder(
    own: Any, kwargs: dict[str, Any], generator: torch.Generator, shape: tuple[int, ...]
) -> torch.nn.Module:
    """A class draws its first weights from torch's global generator, so that is seeded from the run's."""
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(generator.initial_seed())
        return make(own, "model", kwargs, shape=shape, inputs=math.prod(shape))


class _Saved:
    """A part with torch's `state_dict` and `load_state_dict` resumes where it was."""

    own: Any

    def state_dict(self) -> Any:
        if not hasattr(self.own, "state_dict"):
            return None
        state = self.own.state_dict()
        try:
            return snapshot(state, f"{type(self.own).__name__}.state_dict()")
        except TypeError as error:
            raise UserError(f"{error} Return tensors, numbers, text, lists and dicts.") from None

    def load_state_dict(self, state: Any) -> None:
        if state is not None:
            self.own.load_state_dict(state)


@dataclass
class OwnCritic(_Saved):
    own: Any
    actions: int

    def features(self, observations: Tensor) -> Tensor:
        if not hasattr(self.own, "features"):
            raise UserError("A design needs features. Give your critic `features`, or use another sampler.")
        return self.own.features(observations)

    def fit(self, pairs: Pairs, targets: Tensor, generator: torch.Generator) -> Theta:
        with torch.enable_grad():
            fitted = self.own.fit(*self._inputs(pairs), targets, pairs.weights, generator)
        if not isinstance(fitted, dict) or not all(isinstance(x, Tensor) for x in fitted.values()):
            raise UserError(
                "Your critic's `fit` gave something that cannot be stored. Return a dict of tensors."
            )
        theta = {_PREFIX + name: x.detach().clone() for name, x in fitted.items()}
        return theta | {"span": self._span(self._q(_unprefixed(theta), pairs.at.observations))}

    def predict(self, theta: Theta, pairs: Pairs) -> Tensor:
        return self._q(_unprefixed(theta), pairs.at.observations)

    def scores(self, thetas: Sequence[Theta], mix: Tensor | None = None) -> Callable[[Tensor], Tensor]:
        fits = [_unprefixed(theta) for theta in thetas]
        return lambda observations: mixed(torch.stack([self._q(fit, observations) for fit in fits]), mix)

    def _inputs(self, pairs: Pairs) -> tuple[Tensor, ...]:
        return (pairs.at.observations,)

    def _span(self, scores: Tensor) -> Tensor:
        return span(scores)

    def _q(self, fit: Theta, observations: Tensor) -> Tensor:
        """The scores [B, width] that a mirror step takes."""
        q = self.own.q_values(fit, observations)
        return _checked("critic's `q_values`", q, len(observations), self.actions).double()


class OwnContinuousCritic(OwnCritic):
    """Any Q(s, a). A Gaussian can step only along a parabola, so it takes the one through -1, 0 and 1."""

    def __init__(self, own: Any, actions: int) -> None:
        super().__init__(own, actions)
        try:
            inspect.signature(own.q_values).bind("theta", "observations", "actions")
        except TypeError:
            raise UserError(
                "Continuous actions need a critic that takes them. Give `fit` and `q_values` `actions`."
            ) from None

    def predict(self, theta: Theta, pairs: Pairs) -> Tensor:
        return self._at(_unprefixed(theta), *self._inputs(pairs))

    def _inputs(self, pairs: Pairs) -> tuple[Tensor, ...]:
        return pairs.at.observations, pairs.actions

    def _span(self, scores: Tensor) -> Tensor:
        slopes, curvatures = scores.chunk(2, -1)
        return (2 * slopes.abs() + curvatures / 2).sum(-1).max()

    def _q(self, fit: Theta, observations: Tensor) -> Tensor:
        axes = torch.eye(self.actions, device=observations.device, dtype=torch.float32)
        points = torch.cat([torch.zeros_like(axes[:1]), axes, -axes]).expand(len(observations), -1, -1)
        middle, high, low = self._at(fit, observations, points).split([1, self.actions, self.actions], -1)
        return torch.cat([(high - low) / 2, (2 * middle - high - low).clamp(min=0)], -1)

    def _at(self, fit: Theta, observations: Tensor, actions: Tensor) -> Tensor:
        q = self.own.q_values(fit, observations, actions)
        return _checked("critic's `q_values`", q, *actions.shape[:2]).double()


def _unprefixed(theta: Theta) -> Theta:
    return {name.removeprefix(_PREFIX): x for name, x in theta.items() if name.startswith(_PREFIX)}


@dataclass
class OwnLookahead(_Saved):
    own: Any

    def __call__(self, states: Tensor, actions: Tensor, generator: torch.Generator) -> Estimate:
        q = self.own.estimate(states, actions, generator)
        return Estimate(_checked("lookahead's `estimate`", q, len(states)), None)


class OwnModel(_Saved, SelfFitting):
    """States are observation rows. With `fit` the model is learned; without, it counts as a simulator.

    `draws_ends` turns a chance of going on into 0 or 1, for a leaf whose rollouts stop.
    """

    def __init__(
        self, own: Any, spec: Spec, draws_ends: bool, reward: Callable[..., Tensor] | None = None
    ) -> None:
        self.reward = reward
        self.own, self.spec, self.draws_ends, self.calls = own, spec, draws_ends, 0
        self.deterministic = bool(getattr(own, "deterministic", False))
        if spec.masked and not (spec.mask_columns or hasattr(own, "legal")):
            raise UserError("This environment has action masks. Give your model `legal(observations)`.")

    def observe(self, states: Tensor) -> Tensor:
        return states

    def legal(self, states: Tensor) -> Tensor | None:
        if not self.spec.masked:
            return None
        if not hasattr(self.own, "legal"):
            return self.spec.legal_in(states)
        return _checked("model's `legal`", self.own.legal(states), len(states), self.spec.actions).bool()

    def step(self, states: Tensor, actions: Tensor, generator: torch.Generator) -> Transition:
        following, rewards, going_on = self.own.step(states, actions, generator)
        following = _checked("model's next observations", following, *states.shape).to(states)
        rewards = self.reward(states, actions, following) if self.reward else rewards
        rewards = _checked("model's rewards", rewards, len(states)).double()
        going_on = _checked("model's chances of going on", going_on, len(states)).double()
        self.calls += 0 if hasattr(self.own, "fit") else len(states)
        return Transition(
            following, rewards, going_on.bernoulli(generator=generator) if self.draws_ends else going_on
        )

    def fit(self, replay: Replay, generator: torch.Generator) -> dict[str, float]:
        if not hasattr(self.own, "fit"):
            return {}
        rows, dtype = replay.newest(replay.size), self.spec.dtype
        before, after = (
            replay.steps.observation[rows].to(dtype),
            replay.steps.next_observation[rows].to(dtype),
        )
        with torch.enable_grad():
            metrics = self.own.fit(
                before,
                replay.steps.action[rows],
                after,
                replay.steps.reward[rows],
                replay.steps.terminated[rows],
                generator,
            )
        return {f"model/{name}": float(value) for name, value in (metrics or {}).items()}
