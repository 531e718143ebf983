"""An interrupted run carries on as if nothing had happened, and a damaged one is refused."""

import shutil
import signal
import subprocess
import sys
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import Tensor
from torch.utils._pytree import tree_map_only
from toys import Corridor, Fall, Glow, Tank, timeless, tiny

import deep_hpmd
from deep_hpmd.errors import Interrupted, UserError
from deep_hpmd.hpmd.iteration import Learner
from deep_hpmd.store.settings import from_yaml
from deep_hpmd.store.upgrade.folder import open_folder


def critics(run):
    return {path.name: path.read_bytes() for path in (run.dir / "critics").iterdir()}


def learned(run):
    """Every weight and optimiser's moment, for a lost one may take long to show in a critic."""
    return tree_map_only(Tensor, Tensor.tolist, open_folder(run.dir).checkpoint().state["learner"])


def stop_in(iteration, monkeypatch, how):
    iterate = Learner.iterate

    def stopping(self):
        result = iterate(self)
        if self.policy.iteration == iteration:
            monkeypatch.setattr(Learner, "iterate", iterate)
            how()
        return result

    monkeypatch.setattr(Learner, "iterate", stopping)


@pytest.mark.parametrize(
    ("env", "settings"),
    [
        ("CartPole-v1", {"steps": 60, "policy.window": 2, "replay.capacity": 25}),
        ("CartPole-v1", {"steps": 60, "model": "simulator", "sampler": "design", "policy": "distilled"}),
        ("CartPole-v1", {"steps": 60, "critic": "linear", "features": "rbf", "lookahead": "mcts"}),
        ("CartPole-v1", {"iterations": 6, "method": "linear", "leaf": "fitted"}),
        ("Pendulum-v1", {"steps": 60, "model.curiosity": 0.1}),
        ("Blackjack-v1", {"steps": 60, "model.outcomes": 1}),
        (Fall, {"steps": 60, "model.encoder": "identity", "env.retrace": True}),
        ("Blackjack-v1", {"steps": 60, "method": "mcts"}),
        ("Taxi-v4", {"steps": 60, "method": "mcts"}),
        ("FrozenLake-v1", {"steps": 60, "method": "mcts", "leaf.horizon": 100}),
        ("deep_hpmd/LinearMDP-v0", {"iterations": 6, "method": "linear"}),
        ("FrozenLake-v1", {"iterations": 6, "method": "monte_carlo"}),
        ("FrozenLake-v1", {"iterations": 6, "method": "exact", "mirror": "euclidean"}),
    ],
    ids=str,
)
def test_a_resumed_run_is_the_same_bit_for_bit(env, settings, monkeypatch):
    settings = settings | {"evaluation.episodes": 1, "evaluation.max_steps": 20}
    whole = tiny(env, **settings)
    stop_in(3, monkeypatch, lambda: signal.raise_signal(signal.SIGTERM))
    with pytest.raises(Interrupted, match=r"resume=.*cut"):
        tiny(env, run_dir="cut", **settings)
    assert deep_hpmd.load("cut").policy.iteration == 3
    resumed = deep_hpmd.train(env if callable(env) else None, resume=shutil.move("cut", "déplacé ici"))
    assert timeless(resumed.history) == timeless(whole.history)
    assert critics(resumed) == critics(whole) and learned(resumed) == learned(whole)
    spent = {"seconds": 0, "retraced_steps": 0}
    assert resumed.summary | spent == whole.summary | spent


@pytest.mark.parametrize("env", ["Pendulum-v1", "FrozenLake-v1"])
def test_a_restored_learner_imagines_what_the_live_one_does(env, monkeypatch):
    """The next iteration would fit much of this again, and so hide its loss."""
    learners, iterate = [], Learner.iterate
    monkeypatch.setattr(Learner, "iterate", lambda self: learners.append(self) or iterate(self))
    parts = tiny(env, steps=40, **{"model.outcomes": 1 + (env == "FrozenLake-v1")})._restored(1)
    live, seen = learners[0], learners[0].before["model"].replay.steps
    states = parts.bundle.encode(seen.observation[:40], None)

    def imagined(learner):
        generator = torch.Generator().manual_seed(0)
        outcomes = learner.model.outcomes(states, seen.action[:40], 2, generator)
        return [x.tolist() for x in (*outcomes, learner.leaf(states, generator))], learner.model.deterministic

    assert imagined(parts.learner) == imagined(live)


CRASHES = [
    ("CartPole-v1", {"steps": 60, "policy.window": 2, "replay.capacity": 25}),
    ("CartPole-v1", {"steps": 60, "model": "simulator", "replay.capacity": 15}),
    ("Taxi-v4", {"steps": 60, "method": "mcts"}),
    ("deep_hpmd/LinearMDP-v0", {"iterations": 6, "method": "linear"}),
]


@pytest.mark.parametrize("checkpoint", ["old", "lost"])
@pytest.mark.parametrize(("env", "settings"), CRASHES, ids=str)
def test_the_iterations_since_a_checkpoint_are_kept(env, settings, checkpoint, monkeypatch):
    whole = tiny(env, **settings)
    stop_in(4, monkeypatch, lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        tiny(env, run_dir="cut", **settings)
    if checkpoint == "lost":
        Path("cut/checkpoint.safetensors").unlink()
    stopped, resumed = deep_hpmd.load("cut"), deep_hpmd.train(resume="cut")
    assert stopped.policy.iteration == 3 and resumed.history[:4] == stopped.history
    assert timeless(resumed.history) == timeless(whole.history) and critics(resumed) == critics(whole)


@pytest.mark.parametrize("lost", ["journal.bin", "critics/000002.safetensors"])
def test_what_a_power_cut_kept_from_the_disk_is_made_again(lost, monkeypatch):
    whole = tiny("CartPole-v1", steps=50)
    stop_in(4, monkeypatch, lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        tiny("CartPole-v1", steps=50, run_dir="cut")
    path = Path("cut", lost)
    path.write_bytes(path.read_bytes()[: 1000 * (lost == "journal.bin")])
    resumed = deep_hpmd.train(resume="cut")
    assert len(resumed.transitions()) == 50 and resumed.history[-1]["env_steps"] == 50
    assert critics(resumed) == critics(whole)


@pytest.fixture(scope="module")
def cut(tmp_path_factory):
    """A run as a kill leaves it, with a checkpoint at 20 steps of its 50, and that run had it gone on."""
    folder = tmp_path_factory.mktemp("cut")
    tiny("CartPole-v1", steps=20, run_dir=folder / "run", **{"checkpoint.seconds": 1e6})
    with pytest.raises(ZeroDivisionError):
        deep_hpmd.train(resume=folder / "run", steps=60, callback=lambda row: not 1 / (row["iteration"] - 5))
    return folder / "run", tiny("CartPole-v1", steps=60, run_dir=folder / "whole")


def with_zeros(folder, name, share):
    """A copy in which a stretch of a file never reached the disk, though what follows it did."""
    path = Path(shutil.copytree(folder, "run"), name)
    data = path.read_bytes()
    first = int(share * len(data))
    path.write_bytes(data[:first] + bytes(128) + data[first + 128 :])


@pytest.mark.filterwarnings("ignore:.*(has a hole|is lost)")
@pytest.mark.parametrize("name", ["journal.bin", "metrics.jsonl", "critics/000003.safetensors"])
@pytest.mark.parametrize("reopen", ["resume", "agent", "start"])
def test_zeros_after_the_checkpoint_cost_only_what_follows_them(cut, name, reopen):
    folder, whole = cut
    with_zeros(folder, name, 0.7)
    run = deep_hpmd.load("run")
    kept = run.transitions().observations
    assert (30 < len(kept) < 40) if name == "journal.bin" else len(kept) == 50
    assert kept.tolist() == whole.transitions().observations[: len(kept)].tolist()
    assert run.policy.iteration == (5 if name == "journal.bin" else 3)
    assert run.policy.q_values(kept).tolist() == whole.policy.at(run.policy.iteration).q_values(kept).tolist()
    if reopen == "resume":
        resumed = deep_hpmd.train(resume="run")
        assert len(resumed.transitions()) == 60
        assert critics(resumed) == critics(whole) or name == "metrics.jsonl"  # its iterations come later
    elif reopen == "agent":
        with deep_hpmd.Agent.open("run") as agent:
            agent.learn(iterations=1)
        assert agent.run.history[-1]["env_steps"] == len(kept)
    else:
        assert len(tiny("CartPole-v1", start="run", steps=10, iterations=0).transitions()) == len(kept) + 10


def test_lost_steps_are_counted_in_a_warning(cut):
    with_zeros(cut[0], "journal.bin", 0.7)
    with pytest.warns(UserWarning, match=r"About 1\d steps from there on are lost"):
        deep_hpmd.load("run").transitions()


@pytest.mark.parametrize("name", ["journal.bin", "metrics.jsonl", "critics/000001.safetensors"])
def test_zeros_before_the_checkpoint_are_refused(cut, name):
    with_zeros(cut[0], name, 0.1)
    for reopen in (
        lambda folder: deep_hpmd.load(folder).transitions(),
        lambda folder: deep_hpmd.train(resume=folder),
        lambda folder: tiny("CartPole-v1", start=folder, steps=10),
        deep_hpmd.Agent.open,
    ):
        with pytest.raises(UserError, match=Path(name).name):
            reopen("run")


def test_a_checkpoint_does_not_grow_with_replay_and_loading_reads_no_step():
    short, long = (tiny(Glow, steps=steps, **{"replay.gather": steps // 2}) for steps in (20, 400))
    sizes = [(run.dir / "checkpoint.safetensors").stat().st_size for run in (short, long)]
    assert abs(sizes[1] - sizes[0]) < 100
    (long.dir / "journal.bin").unlink()
    run = deep_hpmd.load(long.dir)
    for needs_steps in (run.transitions, lambda: deep_hpmd.train(Glow, resume=run.dir)):
        with pytest.raises(UserError, match=r"journal\.bin"):
            needs_steps()


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return tiny("Taxi-v4", steps=20, method="mcts", run_dir=tmp_path_factory.mktemp("stored")).dir


FILES = [
    "arrays.safetensors",
    "checkpoint.safetensors",
    "critics/000001.safetensors",
    "journal.bin",
    "counts.bin",
]


@pytest.mark.parametrize("name", [*FILES, "task.json", "metrics.jsonl", "summary.json", "config.yaml"])
@settings(max_examples=8)
@given(place=st.floats(0, 1) | st.floats(0, 0.02), bit=st.integers(0, 7))
def test_a_flipped_bit_is_refused_by_name_or_changes_nothing(stored, name, place, bit):
    path = stored / name
    whole, expected = path.read_bytes(), (deep_hpmd.load(stored).summary, from_yaml(stored / "config.yaml"))
    data = bytearray(whole)
    data[int(place * (len(data) - 1))] ^= 1 << bit
    path.write_bytes(data)
    try:
        run = deep_hpmd.train(resume=stored) if name.endswith(".bin") else deep_hpmd.load(stored)
    except UserError as refusal:
        assert path.name in str(refusal)
    else:  # in a text file, it may fall in a comment or in white space
        assert name.endswith((".json", ".yaml")) and (run.summary, run.policy.config) == expected
    finally:
        path.write_bytes(whole)


def test_a_config_that_is_edited_on_purpose_is_taken():
    path = tiny("CartPole-v1", steps=10).dir / "config.yaml"
    first, checksum, *rest = path.read_text().replace("\nsteps: 10\n", "\nsteps: 20\n").splitlines()
    path.write_text("\n".join([first, checksum, *rest]))
    with pytest.raises(UserError, match="delete its second line"):
        deep_hpmd.load(path.parent)
    path.write_text("\n".join([first, *rest]))
    assert deep_hpmd.train(resume=path.parent).summary["env_steps"] == 20


@pytest.mark.parametrize(("method", "budget", "step"), [("deep", "steps", 10), ("exact", "iterations", 1)])
def test_a_larger_budget_extends_a_finished_run(method, budget, step):
    short, long = (tiny("FrozenLake-v1", method=method, **{budget: n * step}) for n in (2, 5))
    assert timeless(deep_hpmd.train(resume=short.dir).history) == timeless(short.history)
    assert timeless(deep_hpmd.train(resume=short.dir, **{budget: 5 * step}).history) == timeless(long.history)


def test_a_plant_that_was_built_with_another_number_is_refused_without_a_step():
    run = tiny(Corridor, steps=10, **{"env.retrace": False})
    with pytest.raises(UserError, match=r"prize=-1.0\) where the run had .*prize=1.0.*\n.*start=RUN"):
        deep_hpmd.train(lambda: Corridor(prize=-1.0), resume=run.dir, steps=20)
    assert deep_hpmd.load(run.dir).summary == run.summary
    assert len(tiny(lambda: Corridor(prize=-1.0), start=run.dir, steps=10, iterations=0).transitions()) == 20


def test_another_wrapper_only_warns():
    folder = tiny(Corridor, steps=10, **{"env.retrace": False}).dir
    with pytest.warns(UserWarning, match="TransformReward.*had no wrapper.*start=RUN"):
        run = deep_hpmd.train(
            lambda: gymnasium.wrappers.TransformReward(Corridor(), abs), resume=folder, steps=20
        )
    assert run.summary["retraced_steps"] == 0


class Worn(Tank):
    """It keeps its state under the name of an argument. `noise` comes from no seed."""

    noise, calls = 0.0, 0

    def __init__(self, wear=0):
        self.wear = wear

    def step(self, action):
        self.wear, self.calls = self.wear + 1, self.calls + 1
        level, *rest = super().step(action)
        return level + self.noise * np.random.default_rng().normal(), *rest


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_number_that_playing_changes_is_no_other_plant():
    folder = tiny(env := Worn(), steps=10).dir
    assert deep_hpmd.train(env, resume=folder, steps=20).summary["env_steps"] == 20
    assert deep_hpmd.train(Worn(), resume=folder, steps=30).summary["env_steps"] == 30


def test_a_plant_that_no_reset_restores_is_no_other_plant():
    class Standing(Tank):
        level = np.array([999.0])

        def reset(self, *, seed=None, options=None):
            self.t = 0
            return self.level, {}

    folder = tiny(env := Standing(), steps=10).dir
    with pytest.warns(UserWarning, match="did not repeat"):
        summary = deep_hpmd.train(env, resume=folder, steps=20).summary
    assert (summary["env_steps"], summary["retraced_steps"]) == (20, 0)


def test_a_noisy_plant_only_warns():
    (env := Worn()).noise = 9.0
    folder = tiny(env, steps=10).dir
    with pytest.warns(UserWarning, match="did not repeat"):
        assert deep_hpmd.train(env, resume=folder, steps=20).summary["env_steps"] == 20


@pytest.mark.parametrize("iteration", [1, 2], ids=["inside an episode", "between two"])
@pytest.mark.parametrize("wrapped", [False, True])
@pytest.mark.filterwarnings("ignore:The environment has")
def test_an_interrupted_run_takes_no_step_of_a_plant_twice(iteration, wrapped, monkeypatch):
    stop_in(iteration, monkeypatch, lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        tiny(env := Worn(), steps=30, run_dir="run")
    deep_hpmd.train(gymnasium.Wrapper(env) if wrapped else env, resume="run")
    assert env.calls == 30


@pytest.mark.filterwarnings("error::UserWarning")
def test_another_simulator_is_refused_between_episodes_too():
    env = gymnasium.make("Pendulum-v1", max_episode_steps=5)
    folder = tiny(env, steps=10).dir
    assert deep_hpmd.train(env, resume=folder, steps=20).summary["retraced_steps"] == 5
    env.unwrapped.m = 2.0
    with pytest.raises(UserError, match=r"takes other steps.*\n.*start=RUN"):
        deep_hpmd.train(env, resume=folder, steps=30)
    assert len(deep_hpmd.load(folder).transitions()) == 20


def test_objects_are_passed_again_and_a_missing_one_is_named():
    def psi(observation, action):
        return [1, observation, action, observation * action]

    settings = {"critic": "linear", "features": psi}
    short, long = (tiny(Corridor, steps=steps, **settings) for steps in (20, 40))
    for again, words in [
        ({}, "environment was a Python object"),
        ({"env": Corridor}, "features="),
        ({"env": lambda: gymnasium.make("CartPole-v1"), "features": psi}, "spaces differ"),
    ]:
        with pytest.raises(UserError, match=words):
            deep_hpmd.train(resume=short.dir, steps=40, **again)
    assert critics(deep_hpmd.train(Corridor, resume=short.dir, steps=40, features=psi)) == critics(long)


def test_a_refused_resume_changes_nothing():
    transitions = np.full((2, 2, 2), 0.5)
    mdp, other = (deep_hpmd.TabularMDP(transitions, scale * np.eye(2)) for scale in (1, 2))
    run = tiny(mdp, method="exact", iterations=1, stepsize="constant")
    before = {path: path.read_bytes() for path in run.dir.rglob("*.*")}
    with pytest.raises(UserError, match="another gap"):
        deep_hpmd.train(other, resume=run.dir, iterations=1000)
    assert {path: path.read_bytes() for path in run.dir.rglob("*.*")} == before


def test_kept_critics_cap_the_disk_and_still_resume():
    settings = {"policy.window": 2, "checkpoint.keep": 3}
    short, long = (tiny("CartPole-v1", steps=steps, **settings) for steps in (50, 90))
    assert len(critics(long)) == 3
    assert critics(deep_hpmd.train(resume=short.dir, steps=90)) == critics(long)
    with pytest.raises(UserError, match=r"checkpoint\.keep"):
        long.policy.at(3)


def test_a_truncated_critic_is_refused_by_name():
    path = tiny("CartPole-v1", steps=20, run_dir="run").dir / "critics" / "000001.safetensors"
    path.write_bytes(path.read_bytes()[:-5])
    for reopen in (deep_hpmd.load, lambda folder: deep_hpmd.train(resume=folder)):
        with pytest.raises(UserError, match=path.name):
            reopen("run")


@pytest.mark.parametrize("trial", ["faults.py --methods deep --steps 160", "plant_faults.py"])
def test_kills_and_a_full_disk_lose_nothing(trial):
    script, *arguments = trial.split()
    command = [sys.executable, Path(__file__).with_name(script), "--kills", "2", *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "2 kills" in done.stdout
