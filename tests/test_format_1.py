"""Folders that the first release wrote. `expected.json` holds what that release answered from them."""

import itertools
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from torch.utils._pytree import tree_leaves
from toys import Corridor, Fall, Glow, timeless

import deep_hpmd
from deep_hpmd.errors import UserError
from deep_hpmd.store.checkpoint import unpack_tree

FIXTURES = Path(__file__).parent / "fixtures" / "format_1"
EXPECTED = json.loads((FIXTURES / "expected.json").read_text())
OBJECTS = {"board": Fall, "image": Glow, "masked": lambda: Corridor(masked=True)}


def assert_answers_as_released(run, kind):
    expected = EXPECTED[kind]
    seen = expected["observations"]
    questions = {
        "probabilities": lambda policy: [policy.probabilities(x) for x in seen],
        "q_values": lambda policy: [policy.q_values(x) for x in seen],
        "actions": lambda policy: [policy.predict(x, deterministic=True)[0] for x in seen],
        "natural": lambda policy: policy._policy(policy.task.codec.encode(seen)[0], None).tolist(),
    }
    asked = questions.keys() & expected.keys()
    assert len(asked) == 2
    for name in asked:
        found = [questions[name](run.policy.at(k)) for k in range(name == "q_values", 4)]
        assert np.array(found) == pytest.approx(np.array(expected[name]), rel=1e-5, abs=1e-5), name


@pytest.mark.parametrize("kind", EXPECTED)
def test_every_policy_is_the_same_before_and_after_resuming(kind):
    run = deep_hpmd.load(shutil.copytree(FIXTURES / kind, "run"))
    assert_answers_as_released(run, kind)
    resumed = deep_hpmd.train(OBJECTS.get(kind), resume="run", **EXPECTED[kind]["larger_budget"])
    assert resumed.history[:4] == run.history and resumed.policy.iteration > 3
    assert_answers_as_released(resumed, kind)


def files(folder):
    return {
        path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file() and path.name != ".lock"
    }


def stored_rewards_and_rows(kind):
    """What the release's checkpoint holds of each step, oldest first."""
    tree, _ = unpack_tree((FIXTURES / kind / "checkpoint.safetensors").read_bytes(), checked=False)
    ring = tree["learner"]["gather"]["collector"]["replay"]
    return [ring[name].roll(-ring["added"], 0).numpy() for name in ("rewards", "observations", "actions")]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("kind", [kind for kind in EXPECTED if "steps" in EXPECTED[kind]["larger_budget"]])
def test_all_experience_is_read_and_carried_on(kind):
    rewards, rows, actions = stored_rewards_and_rows(kind)
    before, kept = files(shutil.copytree(FIXTURES / kind, "run")), len(rewards)
    old = deep_hpmd.load("run").transitions()
    assert old.rewards.tolist() == rewards.tolist() and files("run") == before
    if kind not in ("board", "image", "masked"):  # whose rows are not laid out as their observations
        assert np.column_stack(tree_leaves(old.observations)) == pytest.approx(rows)
    if kind != "masked":
        assert old.actions == pytest.approx(actions * (2 if actions.ndim == 2 else 1), abs=1e-6)
    # Only an episode that the ring held whole can be retraced.
    settings = {"env.retrace": False} if kind == "wrapped" else {}
    run = deep_hpmd.train(OBJECTS.get(kind), resume="run", steps=40, **settings)
    assert run.summary["env_steps"] == 40 and len(run.transitions()) == kept + 10
    assert run.transitions().rewards[:kept].tolist() == rewards.tolist()
    new = run.transitions()
    for now, before in zip(*(tree_leaves(x.observations) for x in (new, old)), strict=True):
        assert np.array_equal(now[:kept], before)
    assert np.array_equal(new.actions[:kept], old.actions)


@pytest.mark.parametrize("writes", [0, 1, 2])
def test_a_migration_that_is_cut_short_loses_nothing(writes, monkeypatch):
    whole = deep_hpmd.train(resume=shutil.copytree(FIXTURES / "deep", "whole"), steps=50)
    old, replace, count = (
        deep_hpmd.load(shutil.copytree(FIXTURES / "deep", "run")),
        Path.replace,
        itertools.count(),
    )
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Path, "replace", lambda *paths: 1 / (writes - next(count)) and replace(*paths))
        deep_hpmd.train(resume="run", steps=50)
    run = deep_hpmd.load("run")
    assert run.history == old.history and len(run.transitions()) == 30
    assert_answers_as_released(run, "deep")
    assert timeless(deep_hpmd.train(resume="run", steps=50).history) == timeless(whole.history)


def test_the_critic_goes_on_from_its_weights_and_the_model_is_refitted():
    run = deep_hpmd.train(resume=shutil.copytree(FIXTURES / "continuous", "run"), steps=40)
    old, new = (run.policy.at(k)._records[-1]["critic.1.weight"] for k in (3, 4))
    assert 0 < (new - old).norm() < 0.2 * old.norm()
    assert run.history[-1]["model/error_1_steps"] < 1


def test_a_lost_checkpoint_is_refused_and_nothing_is_deleted():
    (Path(shutil.copytree(FIXTURES / "deep", "run")) / "checkpoint.safetensors").unlink()
    before = files("run")
    with pytest.raises(UserError, match=r"checkpoint\.safetensors is missing"):
        deep_hpmd.train(resume="run", steps=50)
    assert files("run") == before


@pytest.mark.parametrize("kind", ["deep", "continuous", "board"])
def test_the_model_and_the_planner_answer_from_the_stored_steps(kind):
    before, run = files(shutil.copytree(FIXTURES / kind, "run")), deep_hpmd.load("run")
    steps = run.transitions()
    predicted = run.model.predict(steps.observations, steps.actions)
    if kind != "board":
        change = np.square(steps.next_observations - steps.observations).mean()
        assert np.square(predicted.next_observation - steps.next_observations).mean() < change
    assert run.planner(2).predict(steps.observations, deterministic=True)[0].shape == steps.actions.shape
    assert np.isfinite(predicted.reward).all() and files("run") == before


@pytest.mark.parametrize("kind", ["deep", "exact", "linear"])
def test_its_config_starts_a_new_run(kind):
    run, old = deep_hpmd.train(config=FIXTURES / kind / "config.yaml"), deep_hpmd.load(FIXTURES / kind)
    assert kind != "exact" or run.summary["gap"] == pytest.approx(old.summary["gap"])
    assert (run.summary["iterations"], run.summary["env_steps"]) == (3, old.summary["env_steps"])
