"""The settings that follow from the task. Each `auto` becomes a number, which the run records."""

import math
from operator import attrgetter

import numpy as np

from deep_hpmd.assembly.own import is_own
from deep_hpmd.config.schema import Config
from deep_hpmd.config.values import changed
from deep_hpmd.data.spec import MOST_HOT, Spec
from deep_hpmd.declare import AUTO
from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.errors import UserError
from deep_hpmd.hpmd.settings import ADAPTIVE_RULES

FIXED_DEPTH = 3  # where no uncertainty can choose one
WARMUP = 20  # iterations of a run that begins with no steps and no policy
LATENTS = 32
SMALL, LARGE = 9, 18  # numbers in an observation and an action, between which the learner's sizes grow
MOST_JOINT = 64  # combinations of choices that are one action, so that the policy can tie them together


def adapted(config: Config, codec: Codec, tabular: bool = False) -> Codec:
    """How a new run's learner is to read the spaces."""
    spec = codec.spec
    many = not spec.continuous and spec.actions > MOST_JOINT and len(codec.choices) > 1
    return codec.read_as(
        history=max(config.history, 1 + bool(config.rate_limit or config.move_penalty)),
        rates=_rates(config, codec),
        factored=many and not (spec.masked or tabular) and factors_actions(config),
        embedded=max(spec.categories, default=0) > MOST_HOT,
        keypoints=bool(spec.image) and not plays_on_a_board(config, spec),
    )


def _rates(config: Config, codec: Codec) -> list[float] | None:
    """For a window that holds the last action: each entry's rate limit in half-ranges, or 0 for none."""
    limits, spec = config.rate_limit, codec.spec
    if not (limits or config.move_penalty):
        return None
    if not can_remember(config):
        key = "rate_limit" if limits else "move_penalty"
        raise UserError(f"`{key}` needs a learned model and a neural critic. Use method=deep with those.")
    if not limits:
        return [0.0]
    if not spec.numbers:
        raise UserError("`rate_limit` is for continuous actions, and these are discrete. Use move_penalty.")
    if len(limits) not in (1, spec.numbers):
        raise UserError(
            f"`rate_limit` has {len(limits)} numbers. "
            f"Give one, or one for each of the {spec.numbers} continuous actions."
        )
    given = np.array([math.inf if x is None else x for x in limits])
    # A little less, so that it holds after the action has been rounded to its dtype.
    rates = given / np.maximum(codec.half_ranges(), 1e-300) - codec.roundings()
    if (rates[codec.half_ranges() > 0] <= 0).any():
        raise UserError(f"`rate_limit` is {limits}, which lets an action make no move. Give more than 0.")
    return [0.0] * spec.options + np.where((rates > 0) & (rates < 2), rates, 0).tolist()


def factors_actions(config: Config) -> bool:
    """Whether the parts are those that can take an action choice by choice."""
    usual = config.sampler.name, config.lookahead.name, config.mirror.name
    return (
        can_remember(config)
        and usual == ("replay", "beam", "kl")
        and config.stepsize.name in ("constant", "geometric")
        and config.policy.name != "table"
    )


def can_remember(config: Config) -> bool:
    """Whether the parts are those that can read a window of steps."""
    return config.model.name == "learned" and config.critic.name == "neural" and config.policy.name != "table"


def settle(config: Config, spec: Spec, time_limit: int | None, tabular: bool = False) -> Config:
    """For a new run. Gamma stays `auto` where only the lengths of real episodes can tell it."""
    board = plays_on_a_board(config, spec)
    world = config.model.name == "learned" and not board
    cut = config.steps and config.replay.cut  # an agent and logs have no episodes of ours to cut
    unknown = not (time_limit or tabular or cut) and world
    size, coded = spec.inputs + spec.actions, spec.has_latent_code
    growth = min(max(math.log(size / SMALL) / math.log(LARGE / SMALL), 0), 1)

    def sized(small: int, large: int, with_code: int | None = None, unit: int = 1) -> int:
        """A code is of one size, however large the observation."""
        return with_code if coded and with_code else unit * round(small * (large / small) ** growth / unit)

    width, batch = sized(64, 128, 64, 16), sized(128, 256, 128, 16)
    sloped = spec.continuous and world and config.lookahead.name == "beam"
    sloped &= bool(spec.image or not all(spec.categories))
    gamma = config.gamma or config.discount.for_limit(time_limit)
    # A slow drift costs only many steps later. Small networks can afford rollouts that reach it.
    long = gamma > 0.98
    chosen = {
        "gamma": AUTO if unknown else gamma,
        "h": AUTO if world and _depth_may_vary(config) else 2 * FIXED_DEPTH if board else FIXED_DEPTH,
        # A user's encoder may be made for inputs of one shape.
        "history": AUTO if can_remember(config) and not is_own(config, "encoder") else 1,
        "stepsize.warmup": 1 if config.imitates else WARMUP,
        "model.width": 32 if board else min(max(16 * round(2 * math.sqrt(size)), 64), 192),
        "model.batch": sized(128, 256, 64, 16),
        "model.updates": 20 if board else sized(20, 30),
        "leaf.width": width,
        "leaf.horizon": sized(48, 24) if long else 24,
        "leaf.states": sized(96, 256, 128, 16) if long else batch,
        "leaf.updates": sized(20, 30),
        # A search along slopes is cheap, and leaves the critic much to learn.
        "sampler.states": sized(384, 1536 if sloped else 768, 512, 16),
        # Slopes say more than values, and only the neural critic is fitted to them.
        "sampler.actions": 2 if sloped and config.critic.name == "neural" else 8,
        "lookahead.actions": sized(3, 2, 3) if sloped else 3,
        "policy.min_std": 0.1 if coded or config.steps == 0 else round(0.1 + 0.15 * growth, 2),
        "critic.width": width,
        "critic.batch": batch,
        "critic.updates": sized(15, 25, 40),
        "critic.rate": 3e-3 if coded or not sloped else round(3e-3 / 2**growth, 4),
    }
    chosen = {key: value for key, value in chosen.items() if attrgetter(key)(config) == AUTO}
    return changed(config, chosen | {"model.latents": config.model.latents or LATENTS})


def tried_actions(config: Config, spec: Spec) -> int:
    """The discrete actions that get a target at a state, and that a search tries at a node.

    Networks generalise to the others. A table, a design and the theorems need them all.
    """
    learns = (
        config.model.name == "learned" and config.critic.name == "neural" and config.sampler.name == "replay"
    )
    return min(spec.actions, config.sampler.most_tried) if learns else spec.actions


def plays_on_a_board(config: Config, spec: Spec) -> bool:
    return config.model.name == "learned" and spec.board and config.model.encoder in ("auto", "identity")


def _depth_may_vary(config: Config) -> bool:
    """The theorems, their step sizes and a user's own lookahead all need one h for the whole run."""
    analysed = config.stepsize.name in ADAPTIVE_RULES or config.policy.beta == 1
    return not analysed and config.lookahead.name in ("beam", "mcts")
