"""A linear law's gain over logged behaviour, in models that are each fitted to half of the logs."""

import torch
from torch import Tensor

from deep_hpmd.config.schema import VerdictSettings
from deep_hpmd.data.replay import Replay
from deep_hpmd.diagnostics.playback import Played
from deep_hpmd.feedback.model import ChangeModel, Sample
from deep_hpmd.feedback.playback import observed, play, stretches


def play_back_law(
    settings: VerdictSettings, model: ChangeModel, replay: Replay, gains: Tensor, generator: torch.Generator
) -> list[Played]:
    """The halves have low and high actions, and early and late steps, so that a plant which is not linear
    or not steady widens the interval. Two models are drawn for each, and differ in all that it leaves open.
    """
    layout, loops, rows = model.layout, model.layout.loops, replay.newest(model.settings.most_steps)
    longest = min(settings.longest, len(rows) // (2 * settings.models))
    chosen, inside = stretches(replay, rows, longest, settings.stretches, generator)
    real, lengths, played = observed(layout, replay, chosen), inside.sum(0), []
    errors = real.pairs[..., layout.actions :][..., : layout.count] + real.changes @ loops.selection
    logged, paid = (loops.costs(errors) * inside).sum(0), replay.steps.reward[chosen[inside]]
    moving = loops.free & real.changes[inside].any(0)
    sample = Sample(layout, replay, model.settings)
    levels = sample.real.actions.sum(1)
    halves = *sample.ends(levels, 0.5), *sample.ends(torch.arange(len(levels), device=levels.device), 0.5)
    for posterior in map(sample.fit, halves):
        models = posterior.draws(2, generator)
        costs = play(layout, gains[None], models, real.changes - real.pairs @ models[:, None], real, inside)[
            0
        ]
        missed = (real.changes - real.pairs @ posterior.mean)[inside]
        unpaid = loops.base - loops.costs(errors[inside] - missed @ loops.selection) - paid
        left = (missed.square().mean(0) / real.changes[inside].var(0))[moving].mean()
        unexplained = torch.stack([left, unpaid.square().mean() / paid.var()])
        unknown = float(posterior.uncertainty(real.pairs[inside]).mean())
        played += [Played(lengths, lengths, logged - x[0], unknown, unexplained) for x in costs]
    return played
