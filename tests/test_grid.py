"""Every combination of parts either runs or is refused with a reason."""

import itertools
from contextlib import ExitStack

import gymnasium
import pytest
import torch
from toys import TINY, gather

from deep_hpmd.assembly.learner import build_parts
from deep_hpmd.assembly.task import open_task
from deep_hpmd.config.resolve import resolve
from deep_hpmd.config.values import FIELDS, changed
from deep_hpmd.envs.make import env_factory
from deep_hpmd.errors import UserError

PARTS = ("model", "sampler", "lookahead", "leaf", "critic", "policy")
STEPS = [
    {"mirror.name": mirror, "stepsize.name": rule}
    for mirror in FIELDS["mirror.name"].metadata["choices"]
    for rule in FIELDS["stepsize.name"].metadata["choices"]
]


@pytest.mark.parametrize(
    ("env_id", "method", "working"),
    [
        # By docs/methods.md: lookaheads * policies * the rest, in a simulator + in a learned model.
        ("deep_hpmd/Catch-v0", "deep", 4 * 3 * (10 + 10 + 7) + 3 * 3 * (3 + 2)),
        ("deep_hpmd/Catch-v0", "linear", 4 * 3 * (10 + 7)),
        ("CartPole-v1", "deep", 3 * 2 * (5 + 5) + 3 * 2 * (2 + 2)),
        ("CartPole-v1", "linear", 3 * 2 * 5),
        ("Pendulum-v1", "deep", 2 * 2 * 2 + 2 * 2 * 1),
        ("Pendulum-v1", "linear", 0),
    ],
)
def test_each_combination_runs_or_is_refused(env_id, method, working):
    make = env_factory(env_id, {"rows": 3, "columns": 3} if "Catch" in env_id else {})
    config = resolve(TINY | {"method": method, "env": env_id, "replay.capacity": 20, "policy.window": None})
    config, env = changed(config, {"critic.name": "linear", "features.name": "auto"}), make()
    (config, task), ran, steps = open_task(config, env, make, {}, ExitStack()), 0, itertools.cycle(STEPS)
    continuous = isinstance(env.action_space, gymnasium.spaces.Box)
    for names in itertools.product(*(FIELDS[f"{part}.name"].metadata["choices"] for part in PARTS)):
        config = changed(config, {f"{part}.name": name for part, name in zip(PARTS, names, strict=True)})
        try:
            parts = build_parts(config, task, torch.device("cpu"))
        except UserError as refusal:
            assert "Use " in str(refusal) and "\n" not in str(refusal), names
            continue
        for _ in range(2):
            if parts.replay:
                gather(env, task.description.codec, parts.replay, parts.simulator, 10)
            metrics = parts.learner.iterate().metrics
        assert torch.tensor(list(metrics.values())).isfinite().all(), names
        assert parts.learner.policy.iteration == 2
        ran += 1
        if not continuous:  # mirror maps and step sizes take turns, as they are independent of the rest
            config = changed(config, next(steps))
    assert ran == working
