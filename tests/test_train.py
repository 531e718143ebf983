"""`deep_hpmd.train` as a caller sees it."""

import logging
import os
import random
import re
import subprocess
import sys
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.envs.toy_text import FrozenLakeEnv
from gymnasium.spaces import Box, Dict, Discrete
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from toys import TINY, Corridor, Cue, timeless, tiny

import deep_hpmd
from deep_hpmd import errors
from deep_hpmd.assembly import compatibility, memory
from deep_hpmd.config.resolve import resolve
from deep_hpmd.data import replay
from deep_hpmd.errors import UserError
from deep_hpmd.store.settings import from_yaml
from deep_hpmd.training import opening

ROOT = Path(__file__).parents[1]


def test_equal_seeds_agree_and_others_differ():
    first, again, other = (timeless(tiny("CartPole-v1", steps=40, seed=seed).history) for seed in (1, 1, 2))
    assert first == again != other


def test_evaluation_does_not_touch_training():
    plain = tiny("CartPole-v1", steps=40)
    watched = tiny("CartPole-v1", steps=40, **{"evaluation.episodes": 2, "evaluation.every": 20})
    assert ["eval_return" in row for row in watched.history] == [True, False, True, False, True]
    assert [
        {k: v for k, v in row.items() if k != "eval_return"} for row in timeless(watched.history)
    ] == timeless(plain.history)


@pytest.mark.parametrize("model", ["learned", "simulator"])
def test_every_step_is_counted(model):
    class Counted(Corridor):
        steps = 0

        def step(self, action):
            Counted.steps += 1
            return super().step(action)

    run = tiny(Counted, steps=35, model=model, **{"replay.warmup": 20})
    assert [row["env_steps"] for row in run.history] == [0, 20, 30, 35]
    assert run.summary["env_steps"] + run.summary["simulator_steps"] == Counted.steps
    assert (run.summary["simulator_steps"] == 0) == (model == "learned")


def test_the_callers_process_is_left_alone():
    def state():
        generators = random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
        return generators, os.getcwd(), torch.get_num_threads(), list(logging.root.handlers), list(sys.path)

    tiny("CartPole-v1", steps=10)  # imports may register things once
    # Or the generators would stand where a run leaves them, and a run that kept none would pass.
    random.random(), np.random.random(), torch.rand(1)
    before = state()
    run = tiny("CartPole-v1", steps=20, threads=2)
    run.policy.predict(np.zeros(4))
    assert state() == before


def test_a_known_id_gets_its_preset_however_it_comes():
    for env in (
        "pendulum",
        "Pendulum-v1",
        gymnasium.make("Pendulum-v1"),
        lambda: gymnasium.make("Pendulum-v1"),
    ):
        assert from_yaml(tiny(env, steps=0).dir / "config.yaml").env.name == "pendulum"
    changed = gymnasium.wrappers.TransformReward(gymnasium.make("Pendulum-v1"), abs)
    assert from_yaml(tiny(changed, steps=0).dir / "config.yaml").env.name is None


def test_tensorboard_shows_why_a_run_learns():
    run = tiny("CartPole-v1", steps=100, **{"evaluation.episodes": 1, "model.unroll": 2})
    events = EventAccumulator(str(run.dir)).Reload()
    assert set(events.Tags()["scalars"]) >= {
        *("train/return", "eval/return", "run/steps_per_second", "critic/error", "lookahead/greedy_changed"),
        *(f"model/{name}_loss" for name in ("dynamics", "reward")),
        *("model/reward_error", "model/unexplained", "leaf/value_loss", "leaf/prior_loss"),
        *(
            "model/error_1_steps",
            "model/uncertainty",
            "lookahead/depth",
            "policy/exploring",
            "policy/eta",
            "policy/entropy",
            "policy/divergence",
            "policy/window_error",
        ),
    }
    assert events.Scalars("eval/return")[-1].value == run.summary["eval_return"]


def test_lookahead_of_depth_one_changes_no_greedy_action():
    assert {row["lookahead/greedy_changed"] for row in tiny("CartPole-v1", steps=50, h=1).history[1:]} == {0}


@pytest.mark.parametrize("field", ["observation", "reward"])
def test_a_nan_stops_the_run_and_its_checkpoint_loads(field):
    class Faulty(gymnasium.Wrapper):
        steps = 0

        def step(self, action):
            result, self.steps = list(self.env.step(action)), self.steps + 1
            if self.steps == 27:
                result[field == "reward"] *= np.nan
            return tuple(result)

    with pytest.raises(UserError, match=f"step 27.*{field}"):
        tiny(Faulty(gymnasium.make("CartPole-v1")), steps=50, run_dir="run", checkpoint={"seconds": 0})
    assert deep_hpmd.load("run").policy.iteration == 2


@pytest.mark.parametrize(
    ("env", "settings", "words"),
    [
        ("CartPole-v1", {"method": "linear", "h": 30}, "search tree would hold.*fits with .*h="),
        ("CartPole-v1", {"lookahead": {"name": "mcts", "simulations": 10**9}}, "lookahead.simulations"),
        ("CartPole-v1", {"model": {"width": 10**6}}, "model.width"),
        ("CartPole-v1", {"sampler": {"states": 10**9}}, "sampler.states"),
        ("CartPole-v1", {"critic": "linear", "features": {"name": "fourier", "order": 20}}, "features.order"),
        ("CartPole-v1", {"method": "exact"}, "transition table"),
        ("CartPole-v1", {"device": "abacus"}, "device=cpu"),
        ("CartPole-v1", {"checkpoint": {"keep": 2}}, "policy.window"),
        ("Pendulum-v1", {"mirror": "euclidean"}, "mirror=kl"),
        ("NoSuchTask-v0", {}, "NoSuchTask"),
    ],
)
def test_refusals_are_short_and_leave_no_folder(env, settings, words):
    with pytest.raises(UserError, match=words) as refusal:
        deep_hpmd.train(env, **settings)
    assert len(str(refusal.value).splitlines()) <= 2
    assert not Path("runs").exists()


class Numbered(Corridor):
    observation_space = Discrete(10**9)


@pytest.mark.parametrize(
    ("env", "settings"),
    [
        ("CartPole-v1", {"model.outcomes": 10**8}),
        ("CartPole-v1", {"model.latents": 10**9, "model.updates": 10**9, "model.unroll": 10**4}),
        ("CartPole-v1", {"leaf.states": 10**9, "leaf.horizon": 10**6, "critic.batch": 10**10}),
        ("CartPole-v1", {"lookahead.width": 10**7, "h": 1000, "sampler.states": 10**9}),
        ("Pendulum-v1", {"lookahead.actions": 10**9, "sampler.actions": 10**9}),
        ("CartPole-v1", {"replay.capacity": 10**12, "steps": 10**12}),
        ("CartPole-v1", {"method": "linear", "h": 40}),
        (Numbered, {}),
    ],
    ids=str,
)
def test_following_a_size_refusal_leads_to_a_run(env, settings, monkeypatch):
    monkeypatch.setattr(opening, "create_folder", lambda *_: sys.exit())  # all that can be refused has passed
    for module in (errors, memory, compatibility):  # so that what fits is small
        monkeypatch.setattr(module, "MAX_TABLE_ENTRIES", 10**6)
    monkeypatch.setattr(replay, "MAX_REPLAY_BYTES", 10**7)
    with pytest.raises(UserError):
        deep_hpmd.train(env, **settings)
    with pytest.raises(SystemExit):
        for _ in range(8):
            try:
                deep_hpmd.train(env, **settings)
            except UserError as refusal:
                settings = settings | dict(re.findall(r"([\w.]+)=(\w+)", str(refusal)))


def test_a_huge_space_is_refused_before_its_columns_are_listed():
    with pytest.raises(UserError, match="100,000,000,000 numbers"):
        deep_hpmd.Agent(gymnasium.spaces.MultiBinary(10**11), Discrete(2))


def test_a_subclass_with_its_own_step_is_not_planned_on_its_parents_table():
    class Flipped(FrozenLakeEnv):
        def step(self, action):
            state, reward, *rest = super().step(action)
            return state, -reward, *rest

    run = tiny(lambda: Flipped(desc=["SG"], is_slippery=False), method="mcts", steps=10)
    assert run.policy.q_values(0)[2] == -1
    assert "gap" not in run.history[0]


def test_an_adaptive_step_is_never_dropped_by_a_window():
    assert resolve({"stepsize": "adaptive"}).policy.window is None
    with pytest.raises(UserError, match=r"policy\.window=null"):
        tiny("CartPole-v1", stepsize="adaptive", policy={"window": 4})


def test_the_config_of_an_object_does_not_stand_for_it():
    run = tiny(gymnasium.make("FrozenLake-v1", is_slippery=False), steps=0)
    with pytest.raises(UserError, match="No environment"):
        deep_hpmd.train(config=run.dir / "config.yaml")


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ((2, np.nan, False, False, {}), "step 1 of the evaluation episode seeded 10000: reward"),
        ((2, 0, False, False, {"action_mask": [1, 0, 1]}), "missing at the first reset"),
    ],
)
def test_a_fault_that_evaluation_meets_first_is_placed(fault, words):
    class Faulty(Corridor):
        def step(self, action):
            return fault

    with pytest.raises(UserError, match=words):
        tiny(Faulty, run_dir="run", **{"evaluation.episodes": 1, "evaluation.every": 500})
    assert deep_hpmd.load("run").policy.iteration == 0


def test_a_feature_function_gets_the_environments_own_observations():
    space = Dict(a=Discrete(2, start=5), b=Box(0, 255, (6, 6, 3), np.uint8), seed=0)
    cue = space.sample()

    def psi(observation, action):
        assert observation["a"] == cue["a"] and np.array_equal(observation["b"], cue["b"])
        return [1, action]

    run = tiny(Cue(space, Discrete(2), [cue], [1]), method="linear", iterations=1, features=psi)
    assert run.policy.q_values(cue) == pytest.approx([0, 1])
    with pytest.raises(UserError, match="2 features"):
        deep_hpmd.load(run.dir, features=lambda observation, action: [1]).policy.predict(cue)


def test_growing_steps_leave_continuous_actions_finite():
    run = tiny("Pendulum-v1", steps=80, stepsize={"name": "geometric", "growth": 1e10})
    assert np.isfinite(run.policy.predict(np.array([1.0, 0, 0]))[0]).all()


def test_the_command_line_trains_on_a_module_in_the_current_folder():
    Path("mine.py").write_text("import gymnasium\ngymnasium.register('Mine-v0', 'toys:Corridor')\n")
    settings = [
        f"{key}={value}" for key, value in TINY.items() if key not in ("progress", "evaluation.episodes")
    ]
    command = [sys.executable, ROOT / "train.py", "env.id=mine:Mine-v0", "env.kwargs.prize=3", "steps=3e1"]
    command += [*settings, "evaluation.max_steps=9", "run_dir=déjà vu"]
    done = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | {"PYTHONPATH": str(ROOT / "tests")}
    )
    assert done.returncode == 0, done.stderr
    assert "30/30" in done.stderr
    assert "Return: " in done.stdout and "tensorboard --logdir" in done.stdout
    assert deep_hpmd.load("déjà vu").summary["env_steps"] == 30
