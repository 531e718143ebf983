"""When iterations and evaluations are due."""

from deep_hpmd.config.schema import Config


def due_at(k: int, config: Config) -> int:
    """The real steps after which the scheduled iteration k, counted from 0, is due."""
    return max(config.replay.warmup, config.replay.gather) + k * config.replay.gather


def evaluation_due(spent: int, evaluated: int, budget: int, config: Config) -> bool:
    """For the policy made with `spent` of the budget, if the last that was evaluated had `evaluated`."""
    every = config.evaluation.every
    return spent >= budget or (every > 0 and spent // every > evaluated // every)
