"""The caller's process stays as it was, and what the caller has set in it changes no result."""

import gc
import os
import threading
from contextlib import contextmanager

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_leaves
from toys import BRIEF_CLONE, TINY, Fall, Glow, Tank, each_step, logged, timeless, tiny

import deep_hpmd

pytestmark = pytest.mark.filterwarnings("ignore:These settings have no effect")


@contextmanager
def float64():
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


def settings_of_the_process():
    return (
        torch.get_default_dtype(),
        torch.backends.mkldnn.matmul.fp32_precision,
        dict(os.environ),
        gc.isenabled(),
        gc.get_freeze_count() > 0,
        open,
    )


@pytest.mark.parametrize("frozen", [False, True])
def test_nothing_of_the_process_changes_even_while_a_run_learns(frozen):
    seen, steps = [], logged(Tank(), 10)

    class Watching(torch.nn.Flatten):
        """It is called inside the model's products."""

        def forward(self, x):
            seen.append(settings_of_the_process())
            return x

    settings = TINY | {"model.width": 128, "model.encoder": Watching, "threads": 1 + frozen}
    gc.freeze() if frozen else gc.unfreeze()
    try:
        with float64():
            before = settings_of_the_process()
            lent = torch.get_num_threads(), torch.get_rng_state().tolist(), threading.active_count()
            with deep_hpmd.Agent(Tank.observation_space, Tank.action_space, **settings) as agent:
                for step in each_step(steps):
                    agent.observe(*step)
                agent.learn(iterations=1, wait=False)
                agent.learn()
            assert lent == (torch.get_num_threads(), torch.get_rng_state().tolist(), threading.active_count())
            deep_hpmd.train(Tank, steps=10, **settings)
            assert len(seen) > 2 and all(x == before for x in [*seen, settings_of_the_process()])
    finally:
        gc.freeze()


def every_answer(env, settings):
    run = tiny(env, **BRIEF_CLONE | settings)
    if "method" in settings:
        return [timeless(run.history), run.policy.probabilities(0), run.policy.q_values(0)]
    run, steps = deep_hpmd.load(run.dir), run.transitions()
    seen, taken = steps.observations[:2], steps.actions[:2]
    answers = [timeless(run.history), run.policy.predict(seen, None), run.policy.q_values(seen, taken)]
    answers += [vars(run.model.predict(seen, taken)), vars(run.model.rollout(seen[0], taken))]
    answers += [run.planner(2).predict(seen, None, deterministic=True)]
    with deep_hpmd.Agent.open(run.dir, **{x: settings[x] for x in settings.keys() & {"controller"}}) as agent:
        answers += [agent.act(seen[0]), agent.act(seen[0], deterministic=True)]
        agent.observe(seen[0], taken[0], 1.0, seen[1], False, False)
        agent.learn(iterations=1, wait=False)
        agent.learn()
        answers += [timeless(agent.run.history)]
    if env in (Tank, Glow) and "controller" not in settings:
        run.policy.export(run.dir / "policy.pt2")
        answers += [run.dir / "policy.pt2", seen]
    return answers


def plain(answers):
    if isinstance(answers[-2], os.PathLike):  # the program is run outside, as whoever is handed it would
        *answers, path, seen = answers
        answers.append(torch.export.load(path).module()(torch.from_numpy(seen)))
    return [(np.asarray(x).dtype, np.asarray(x).tolist()) for x in tree_leaves(answers)]


@pytest.mark.parametrize(
    ("env", "settings"),
    [
        (Tank, {"steps": 20, "h": "auto"}),
        (Tank, {"steps": 30, "controller": lambda _: [3.5], "policy": "distilled", "history": 2}),
        (Glow, {"steps": 20}),
        (Fall, {"steps": 20, "lookahead": "mcts"}),
        ("FrozenLake-v1", {"steps": 20, "method": "deep"}),
        ("deep_hpmd/Queue-v0", {"iterations": 1, "method": "linear", "features": "rbf"}),
    ],
    ids=["numbers", "controller", "image", "board", "categories", "linear"],
)
def test_a_float64_default_or_autocast_changes_no_result(env, settings):
    expected = plain(every_answer(env, settings))
    with float64(), torch.autocast("cpu", torch.bfloat16):
        found = every_answer(env, settings)
    assert plain(found) == expected
