"""Every real step is kept, counted, and taken once. The environments count for themselves."""

import itertools
import json
import signal
import threading
import time
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete
from toys import timeless, tiny

import deep_hpmd
from deep_hpmd.cli import main
from deep_hpmd.envs.make import probe
from deep_hpmd.envs.stepping import episode_seed
from deep_hpmd.errors import Interrupted, UserError
from deep_hpmd.training import interrupt
from deep_hpmd.training.evaluation import Evaluator

KINDS = ("env_steps", "evaluation_steps", "retraced_steps", "failed_steps")
EVALUATED = {"evaluation.episodes": 2, "evaluation.every": 20}


class Counter(gymnasium.Env):
    """Counts in one array that it keeps returning. `fault` replaces parts of the seventh step."""

    observation_space, action_space = Box(0, np.inf, (1,), np.float64), Discrete(2)

    def __init__(self, **fault):
        self.count, self.fault = np.zeros(1), fault

    def reset(self, *, seed=None, options=None):
        self.count[:] = 0
        return self.count, {"action_mask": [1, 1]}

    def step(self, action):
        self.count += 1
        step = {"observation": self.count, "reward": 1, "terminated": False, "truncated": False}
        step["info"] = {"action_mask": [1, 0]}
        return tuple((step | self.fault if self.count == 7 else step).values())


class Hardware:
    """What stands behind every `Rig`. `mishaps` are called in the steps of their number."""

    def __init__(self, length=7, mishaps=None):
        self.length, self.mishaps, self.open, self.opened = length, mishaps or {}, False, 0
        self.t, self.calls, self.episodes = 0, 0, []

    def __call__(self):
        return Rig(self)


class Rig(gymnasium.Env):
    observation_space, action_space = Box(0, 99, (1,), np.float32), Discrete(2)

    def __init__(self, hardware):
        if hardware.open:
            raise OSError("the port is busy")
        self.hardware, hardware.open, hardware.opened = hardware, True, hardware.opened + 1

    def reset(self, *, seed=None, options=None):
        self.hardware.t = 0
        self.hardware.episodes.append([seed, 0])
        return np.zeros(1, np.float32), {}

    def step(self, action):
        hardware = self.hardware
        hardware.calls += 1
        reward = hardware.mishaps.get(hardware.calls, lambda: None)() or float(action)
        hardware.t += 1
        hardware.episodes[-1][1] += 1
        return np.float32([hardware.t]), reward, False, hardware.t == hardware.length, {}

    def close(self):
        self.hardware.open = False


def test_the_stored_steps_are_gymnasiums_own():
    run = tiny({"id": "CartPole-v1", "kwargs": {"max_episode_steps": 15}}, steps=100, seed=3)
    steps, env, lengths = run.transitions(), gymnasium.make("CartPole-v1", max_episode_steps=15), []
    ends = steps.terminated | steps.truncated
    assert len(steps) == 100 and steps.observations.dtype == np.float32
    for t in range(100):
        if t == 0 or ends[t - 1]:
            observation, _ = env.reset(seed=episode_seed(3, len(lengths)))
            lengths.append(0)
        assert steps.observations[t].tolist() == observation.tolist()
        observation, *rest, _ = env.step(steps.actions[t])
        assert steps.next_observations[t].tolist() == observation.tolist()
        assert [steps.rewards[t], steps.terminated[t], steps.truncated[t]] == rest
        lengths[-1] += 1
    finished = lengths[: ends.sum()]
    assert [
        row["train/return"] for row in run.history if "train/return" in row
    ] == finished and 15 in finished
    assert run.summary["train_return"] == pytest.approx(np.mean(finished))


def test_episode_seeds_are_distinct_and_never_evaluations():
    seeds = {episode_seed(seed, episode) for seed in (0, 1, 2**63 - 1) for episode in range(100)}
    assert len(seeds) == 300 and min(seeds) > 1_000_000


def test_a_reused_array_is_copied_and_a_final_state_needs_no_legal_action():
    steps = tiny(Counter(terminated=True, info={"action_mask": [0, 0]}), steps=8).transitions()
    assert steps.observations[:, 0].tolist() == [0, 1, 2, 3, 4, 5, 6, 0]


@pytest.mark.parametrize(
    ("fault", "field"),
    [
        ({"observation": [np.nan]}, "observation"),
        ({"reward": np.inf}, "reward"),
        ({"reward": None}, "reward"),
        ({"info": {"action_mask": [0, 0]}}, "action_mask"),
        ({"info": {}}, "action_mask"),
    ],
)
def test_a_bad_step_is_named_and_not_stored(fault, field):
    with pytest.raises(UserError, match=f"step 7: {field}"):
        tiny(Counter(**fault), steps=10, run_dir="run")
    assert len(deep_hpmd.load("run").transitions()) == 6


def slow_ctrl_c():
    signal.raise_signal(signal.SIGINT)
    time.sleep(60)


@pytest.mark.parametrize(
    ("mishap", "error", "failed"),
    [
        (lambda: 1 / 0, ZeroDivisionError, 1),
        (lambda: np.nan, UserError, 1),
        (slow_ctrl_c, Interrupted, 1),
        (lambda: signal.raise_signal(signal.SIGTERM), Interrupted, 0),
    ],
)
def test_after_a_fault_only_the_rest_of_the_budget_is_taken(mishap, error, failed, monkeypatch):
    monkeypatch.setattr(interrupt, "GRACE_SECONDS", 0.01 if failed else 60)
    hardware = Hardware(mishaps={26: mishap})
    with pytest.raises(error):
        tiny(hardware, steps=50, run_dir="run")
    stopped = deep_hpmd.load("run")
    assert stopped.policy.iteration == 2 and len(stopped.transitions()) == 26 - failed
    run = deep_hpmd.train(hardware, resume="run")
    assert hardware.calls == 50 + failed and [run.summary[kind] for kind in KINDS] == [50, 0, 0, failed]
    assert run.history[:3] == stopped.history and "env.retrace" in run.summary["notes"][0]
    assert run.transitions().truncated.nonzero()[0][:4].tolist() == [6, 13, 20, 25 - failed]


@pytest.mark.parametrize("faulty", [False, True])
def test_an_episode_is_retraced_for_a_simulator_or_a_larger_budget_and_counted(faulty):
    whole, hardware = tiny(Hardware(), steps=50), Hardware(mishaps={31: lambda: 1 / 0} if faulty else {})
    try:
        tiny(hardware, steps=50 if faulty else 30, run_dir="run")
    except ZeroDivisionError:
        assert faulty
    run = deep_hpmd.train(hardware, resume="run", steps=50, **{"env.retrace": faulty or None})
    assert timeless(run.history) == timeless(whole.history)
    assert [run.summary[kind] for kind in KINDS] == [50, 0, 2, faulty] and hardware.calls == 52 + faulty


def test_a_plant_that_is_declared_real_is_never_retraced():
    hardware = Hardware()
    deep_hpmd.train(hardware, resume=tiny(hardware, steps=30, **{"env.retrace": False}).dir, steps=50)
    assert hardware.calls == 50


@pytest.mark.parametrize("model", ["learned", "simulator"])
def test_an_episode_that_does_not_repeat_is_restarted_at_no_cost(model):
    starts = itertools.count(100, 100)

    class Drifting(Counter):
        def reset(self, *, seed=None, options=None):
            self.count[:] = next(starts)
            return self.count, {"action_mask": [1, 1]}

    folder = tiny(Drifting, steps=3, model=model).dir
    with pytest.warns(UserWarning, match="a new episode starts" if model == "learned" else "replay omits"):
        run = deep_hpmd.train(Drifting, resume=folder, steps=5)
    assert run.transitions().truncated.tolist() == [False, False, True, False, False]
    assert run.policy.iteration == 2 and (model == "simulator" or run.summary["retraced_steps"] == 0)


def test_episodes_are_cut_and_resume_so():
    folder = tiny("Pendulum-v1", steps=7, **{"replay.cut": 3}).dir
    steps = deep_hpmd.train(resume=folder, steps=16).transitions()
    assert (steps.truncated.nonzero()[0] + 1).tolist() == [3, 6, 9, 12, 15]
    assert not steps.terminated.any()


def test_one_instance_is_evaluated_between_episodes_and_every_step_is_reported():
    hardware, rows = Hardware(), []
    run = tiny(hardware, steps=65, callback=rows.append, **EVALUATED)
    assert hardware.opened == 1 and rows == run.history
    assert [run.summary[kind] for kind in KINDS] == [65, hardware.calls - 65, 0, 0]
    assert [length for seed, length in hardware.episodes if seed > 10**6] == [7] * 9 + [2]
    evaluated = [row for row in rows if "eval_return" in row]
    assert [row["env_steps"] for row in evaluated] == [0, 20, 40, 60, 65]
    for row in evaluated:  # the return is that of the row's own policy
        actions, _ = run.policy.at(row["iteration"]).predict(np.arange(7)[:, None], deterministic=True)
        assert row.pop("eval_return") == actions.sum()
    assert timeless(rows) == timeless(tiny(Hardware(), steps=65).history)


def test_an_episode_that_outlasts_iterations_defers_evaluation():
    run = tiny(Hardware(length=45), steps=60, **EVALUATED)
    assert [row["env_steps"] for row in run.history if "eval_return" in row] == [0, 40, 60]


def test_a_fault_in_evaluation_costs_no_iteration_and_its_steps_count():
    hardware = Hardware(length=10, mishaps={45: lambda: 1 / 0})
    with pytest.raises(ZeroDivisionError):
        tiny(hardware, steps=20, run_dir="run", **EVALUATED)
    assert deep_hpmd.load("run").policy.iteration == 2
    run = deep_hpmd.train(hardware, resume="run")
    assert [run.summary[kind] for kind in KINDS] == [20, 45, 0, 0] and hardware.calls == 65
    assert run.history[2]["eval_return"] == run.summary["eval_return"] is not None


@pytest.mark.parametrize(
    ("length", "limit", "spent", "episodes"),
    [(None, None, 10, [10]), (4, None, 8, [4, 4]), (None, 4, 8, [4, 4]), (None, 15, 15, [15])],
    ids=["endless", "ends by itself", "time limit", "one long episode"],
)
def test_a_plant_is_evaluated_at_the_end_in_whole_episodes_within_a_quarter(length, limit, spent, episodes):
    hardware = Hardware(length)
    make = (lambda: gymnasium.wrappers.TimeLimit(hardware(), limit)) if limit else hardware
    run = tiny(make, steps=40, **{"evaluation.episodes": None})
    assert hardware.calls == 40 + spent and run.summary["evaluation_steps"] == spent
    assert [steps for seed, steps in hardware.episodes if 10_000 <= seed < 10**6] == episodes
    assert [row["env_steps"] for row in run.history if "eval_return" in row] == [40]
    assert ("first 10 steps" in "".join(run.summary["notes"])) == (spent == 10)


@pytest.mark.parametrize(
    ("settings", "spent"),
    [({"evaluation.episodes": 5}, 20), ({"evaluation.every": 20}, 3 * 8), ({"target_return": 9}, 2 * 40)],
    ids=str,
)
def test_a_setting_asks_for_more_evaluation_of_a_plant(settings, spent):
    run = tiny(Hardware(4), steps=40, **{"evaluation.episodes": None} | settings)
    assert run.summary["evaluation_steps"] == spent


def test_a_simulator_is_evaluated_freely_and_that_may_change_on_resuming():
    env = gymnasium.make("Acrobot-v1", max_episode_steps=4)
    run = tiny(lambda: gymnasium.wrappers.ClipReward(env, 0), steps=10, **{"evaluation.episodes": None})
    assert run.summary["evaluation_steps"] == 2 * 10 * 4
    more = {"evaluation.episodes": 1, "evaluation.every": 10}
    run = deep_hpmd.train(lambda: gymnasium.wrappers.ClipReward(env, 0), resume=run.dir, steps=30, **more)
    assert run.summary["evaluation_steps"] == 2 * 10 * 4 + 2 * 4


def test_copies_of_what_cannot_be_copied_are_refused():
    (env := Hardware()()).port = threading.Lock()
    with pytest.raises(UserError, match=r"cannot be copied for evaluation\.copies"):
        tiny(env, steps=10, run_dir="run", **EVALUATED, **{"evaluation.copies": 2})
    assert not Path("run").exists()


def test_evaluation_opens_copies_if_it_is_told_to():
    made = []
    tiny(lambda: made.append(0) or Hardware()(), steps=10, **EVALUATED, **{"evaluation.copies": 5})
    assert len(made) == 3


def test_without_evaluation_training_episodes_show_progress(capsys):
    Path("tiny.yaml").write_text(tiny("CartPole-v1", steps=0).dir.joinpath("config.yaml").read_text())
    assert main(["train", "config=tiny.yaml", "steps=80", "run_dir=run"]) == 0
    summary = json.loads(Path("run/summary.json").read_text())
    assert summary["evaluation_steps"] == 0 and summary == deep_hpmd.load("run").summary
    assert f"Training return: {summary['train_return']:.6g}" in capsys.readouterr().out
    assert main(["plot", "run", "--out", "curve.png"]) == 0


def test_the_way_to_resume_that_an_interrupt_gives_works():
    hardware = Hardware(mishaps={12: lambda: signal.raise_signal(signal.SIGINT)})

    def features(observation, action):
        return [1, action]

    with pytest.raises(Interrupted) as caught:
        tiny(hardware, steps=20, critic="linear", features=features, run_dir="it's here")
    line = str(caught.value).splitlines()[-1].strip()
    assert (
        eval(line, {"deep_hpmd": deep_hpmd, "env": hardware, "features": features}).summary["env_steps"] == 20
    )


@pytest.mark.parametrize(("method", "budget"), [("deep", "steps"), ("exact", "iterations")])
def test_a_callback_finishes_the_run_at_its_row(method, budget):
    settings = {"method": method, budget: 90, "evaluation.episodes": 1, "evaluation.every": 0}
    run = tiny("FrozenLake-v1", callback=lambda row: row["iteration"] == 2, **settings)
    assert run.summary["iterations"] == run.policy.iteration == len(run.history) - 1 == 2
    assert run.summary["env_steps"] == 20 * (method == "deep") and run.summary["eval_return"] is not None


@pytest.mark.parametrize("length", [7, 10])
def test_a_target_finishes_the_run_at_the_first_evaluation_that_reaches_it(length):
    settings = EVALUATED | {"steps": 400, "critic.updates": 20, "model.updates": 20}
    run = tiny(Hardware(length), target_return=length, **settings)
    *missed, reached = (row["eval_return"] for row in run.history if "eval_return" in row)
    assert max(missed) < length == reached == run.history[-1]["eval_return"] == run.summary["eval_return"]
    assert run.summary["env_steps"] == len(run.transitions()) < 400
    with pytest.raises(UserError, match=r"evaluation\.episodes"):
        tiny(Hardware(), target_return=1)


def test_global_generators_follow_the_seed_and_rewards_may_have_gradients():
    weight = torch.ones((), requires_grad=True)

    def noisy():
        return gymnasium.wrappers.TransformReward(Hardware()(), lambda r: weight * (r + np.random.normal()))

    first, again, other = (
        tiny(noisy, steps=10, seed=seed).transitions().rewards.tolist() for seed in (1, 1, 2)
    )
    assert first == again != other


@pytest.mark.parametrize("copies", [1, 10])
def test_evaluation_plays_the_fixed_seeds_with_any_number_of_copies(copies):
    envs, expected = [gymnasium.make("CartPole-v1") for _ in range(copies)], []
    for seed in range(10_000, 10_013):
        observation, _ = envs[0].reset(seed=seed)
        for length in itertools.count(1):
            observation, _, terminated, *_ = envs[0].step(int(observation[2] > 0))
            if terminated:
                expected.append(length)
                break
    evaluator = Evaluator(envs, probe(envs[0]), episodes=13, max_steps=5)
    assert evaluator(lambda observations, _: (observations[:, 2] > 0).long()) == expected


def test_evaluation_ends_without_a_time_limit():
    evaluator = Evaluator([Counter()], probe(Counter()), episodes=2, max_steps=30)
    assert evaluator(lambda observations, _: torch.zeros(1, dtype=torch.long)) == [30, 30]
