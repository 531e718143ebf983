"""What a run under `limits` ends with: its crossings, and whether its policy can do without the guard."""

import torch

from deep_hpmd.deep.limits.dual import Pricing
from deep_hpmd.hpmd.iteration import Learner
from deep_hpmd.store.reading import Row


@torch.no_grad()
def imagined_crossings(learner: Learner, seed: int) -> float | None:
    """The share of the last policy's rollouts in the model that cross a limit, once there is a model."""
    pricing = learner.before["prices"]
    assert isinstance(pricing, Pricing)
    if pricing.prices.edges is None:
        return None
    return pricing.crossings(torch.Generator(learner.streams.device).manual_seed(seed))


def limit_notes(summary: Row, share: float | None) -> list[str]:
    counted = (
        "Of {env_steps:,} steps, {violations:,} ended beyond a limit, and the controller took {handovers:,}."
    )
    notes = [counted.format(**summary)] * bool(summary["env_steps"])
    if share is None:
        return [*notes, "The policy has learned nothing of the limits yet. Train further before you use it."]
    if share:
        notes.append(
            f"Without the guard, the policy crosses a limit in {share:.0%} of its rollouts in the model. "
            "Train further before you use it alone."
        )
    return notes
