"""`limits`, `rate_limit`, `move_penalty` and `cost_limit` in the learned model."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from deep_hpmd.assembly.constraint import check_feasible
from deep_hpmd.assembly.task import Task, TaskInfo
from deep_hpmd.config.schema import Config
from deep_hpmd.config.usage import Usage
from deep_hpmd.data.limits import Limits
from deep_hpmd.data.replay import Replay
from deep_hpmd.deep.limits.dual import Pricing
from deep_hpmd.deep.limits.guard import Guard, simple_plans
from deep_hpmd.deep.limits.margins import Margins
from deep_hpmd.deep.limits.prices import Prices
from deep_hpmd.deep.limits.settings import GuardSettings, PriceSettings
from deep_hpmd.deep.model.drift import Drift
from deep_hpmd.deep.uncertainty.penalised import PenalisedModel
from deep_hpmd.deep.value.leaf import NetworkLeaf
from deep_hpmd.errors import UserError
from deep_hpmd.hpmd.iteration import Learner


def limits_of(config: Config, task: TaskInfo) -> Limits | None:
    """With the columns of one observation."""
    if not config.limits:
        return None
    bounds: dict[int, tuple[float, float]] = {}
    for name, given in config.limits.items():
        if len(given) != 2 or given == [None, None]:
            raise UserError(f"The limit on `{name}` is {given}. Give [least, most], with null for no bound.")
        for column in task.places("limits", name):
            low, high = bounds.get(column, (-math.inf, math.inf))
            low = low if given[0] is None else max(low, given[0])
            high = high if given[1] is None else min(high, given[1])
            if low >= high:
                raise UserError(
                    f"The limits on `{name}` are crossed: {low:g} is not below {high:g}. Swap them."
                )
            bounds[column] = low, high
    return Limits(np.array(list(bounds)), *np.array(list(bounds.values())).T)


def add_prices(take: Usage, task: Task, learner: Learner, replay: Replay) -> Prices | None:
    """To a learner in the world model."""
    config, codec, model, leaf = take.config, task.description.codec, learner.model, learner.leaf
    if not (config.limits or config.move_penalty or config.cost_limit is not None):
        return None
    if config.cost_limit is not None and task.mdp:
        check_feasible(config, task.mdp)
    assert isinstance(model, PenalisedModel) and isinstance(leaf, NetworkLeaf) and leaf.real
    moves, margins, tensor = None, None, partial(torch.tensor, device=replay.device)
    if config.move_penalty:  # a choice that changes does so in two entries
        units = np.full(codec.spec.actions, 0.5)
        if codec.spec.numbers:
            units[codec.spec.options :] = codec.half_ranges()
        moves = tensor(config.move_penalty * units)
    if limits := limits_of(config, task.description):
        settings, spec = take.part(GuardSettings), codec.spec
        columns = tensor(limits.columns + codec.window.head.pixels - spec.pixels)
        places = tensor([spec.quantities.index(x - spec.pixels) for x in limits.columns])
        model.world.drift = Drift(columns, places, settings.depth, settings.tested)
        margins = Margins(model.world, Limits(columns, tensor(limits.low), tensor(limits.high)), settings)
    model.prices = leaf.real.prices = prices = Prices(model.world, moves, margins)
    gamma, family = config.first_gamma if task.mdp else 1.0, leaf.prediction.family

    def act(states: Tensor) -> Tensor:
        """Of pi_k itself where states have observations, as its imitation may keep a limit that it breaks."""
        return family.mode(
            leaf.policy(leaf.decode(states), model.legal(states)) if leaf.decode else leaf.prior(states)
        )

    learner.before["prices"] = Pricing(
        prices,
        replay,
        act,
        config.cost_limit,
        gamma,
        task.description.given_steps,
        take.part(PriceSettings),
    )
    return prices


def guards(prices: Prices | None, learner: Learner) -> Callable[[], Guard | None]:
    """What makes a guard of the model as it then is, if there are limits and it has been fitted."""
    if not (prices and (margins := prices.margins) and isinstance(leaf := learner.leaf, NetworkLeaf)):
        return lambda: None
    settings, prediction = margins.settings, leaf.prediction
    holds = settings.short_hold, settings.long_hold
    plans = simple_plans(
        prediction.family, settings.depth, settings.basic_actions, holds, learner.streams.device
    )

    def guard() -> Guard | None:
        if not margins.drift.is_measured:
            return None
        world, weights = margins.world.frozen(), prediction.trainer.frozen()

        def prior(states: Tensor) -> Tensor:
            return prediction.likeliest(states, world.legal(states), weights)

        return Guard(Margins(world, margins.limits, settings), prior, plans)

    return guard
