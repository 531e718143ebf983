"""Seeking what the model does not know, while the rewards give no direction.

They give none while the best recent reward can be had in nearly every state, and ending makes no difference.
Recent is the newest quarter of the steps, and at least 500. So the explorer comes back when the policy has
long failed to reach a reward again.

The model learns of a step only at the next iteration. So the explorer's logit of a discrete action falls by 2
each time that the episode takes it at the same observation.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from deep_hpmd.data.replay import Replay
from deep_hpmd.deep.model.world import WorldModel
from deep_hpmd.deep.uncertainty.pessimism import Draw
from deep_hpmd.deep.uncertainty.settings import ExplorationSettings
from deep_hpmd.hpmd.iteration import Learner, Metrics
from deep_hpmd.hpmd.policies.on_demand import OnDemandPolicy
from deep_hpmd.hpmd.protocols import Policy
from deep_hpmd.hpmd.state import restore, snapshot, to_device


@dataclass
class Explorer:
    """The same loop once more, with a policy of its own that seeks what the model does not know.

    It runs while there is `rewards_are_flat`, and then for as many steps again: one success is too few for
    the returned policy to find the way. Nothing that it learns reaches that policy, except its real steps.
    """

    learner: Learner
    replay: Replay
    rewards_are_flat: Callable[[torch.Generator], bool]
    until: int = 0  # the real steps up to which it runs
    active: bool = False

    def __call__(self, generator: torch.Generator) -> Metrics:
        if self.rewards_are_flat(generator):
            self.until = 2 * self.replay.real
        self.active = self.replay.real <= self.until
        if self.active:
            self.learner.iterate()
        return {"policy/exploring": float(self.active)}

    @property
    def policy(self) -> Policy | None:
        """The policy that is to gather steps in the place of pi_k, if any."""
        return self.learner.policy if self.active else None

    def state_dict(self) -> dict[str, Any]:
        """Its critics are in no other file."""
        policy = self.learner.policy
        assert isinstance(policy, OnDemandPolicy)
        held = {"iteration": policy.iteration, "records": policy.records, "learner": snapshot(self.learner)}
        return held | {"until": self.until, "active": self.active}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.until, self.active, device = state["until"], state["active"], self.replay.device
        restore(self.learner, state["learner"], device)
        self.learner.policy.recover(state["iteration"], to_device(state["records"], device))


def rewards_are_flat(
    world: WorldModel,
    replay: Replay,
    states: Draw,
    settings: ExplorationSettings,
    given: int,
    generator: torch.Generator,
) -> bool:
    """Whether no state is known that is better than the others, or than an end, which pays 0 from then on."""
    steps, recent = (
        replay.steps,
        replay.newest(given + max(settings.recent, int(settings.recent_share * replay.size))),
    )
    best, rows = steps.reward[recent].topk(min(settings.actions, len(recent)))
    probed, actions = states(settings.states, generator), steps.action[recent[rows]]
    pairs = probed.repeat_interleave(len(rows), 0), torch.cat([actions] * len(probed))
    rewards = world.reward_head.mean(world.forecast(*pairs).reward)[0].view(len(probed), -1)
    usual = float(rewards.amax(-1).quantile(settings.low_state_quantile))
    ends = usual * replay.has_ends if usual > 0 else -usual * bool(steps.terminated[recent].any())
    # The spread is of the same states. One early runaway would dwarf all that is left to gain.
    drawn = steps.reward[replay.sample(4 * settings.states, generator)]
    spread = drawn.clamp(min=drawn.quantile(settings.low_state_quantile)).std()
    spread += steps.reward[: replay.size].std(correction=0) / 50
    return max(float(best[0]) - usual, ends) <= settings.flat_reward_threshold * float(spread) + 1e-5 * abs(
        usual
    )
