"""Runs that start from logs, another run or a controller, and `reward=`."""

import shutil
from dataclasses import replace
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete
from toys import TINY, Corridor, Cue, Fall, Glow, Tank, logged, small, timeless, tiny

import deep_hpmd
from deep_hpmd.cli import main
from deep_hpmd.deep.policy import cloning
from deep_hpmd.errors import UserError

FIXTURES = Path(__file__).parent / "fixtures" / "format_1"
LEVELS = np.linspace(999, 1001.5, 6)[:, None]
FIELDS = ("observations", "actions", "rewards", "next_observations", "terminated", "truncated")


@pytest.fixture(autouse=True)
def short_cloning(monkeypatch):
    make = cloning.Clone.__init__

    def short(self, spec, width, settings, device):
        make(self, spec, width, replace(settings, most_updates=100), device)

    monkeypatch.setattr(cloning.Clone, "__init__", short)


def best(levels):
    return (4 - 0.8 * (levels - 1000)).clip(2, 4)


def timid(level):
    return 3 + 0.1 * (1000.5 - level)


def lower(observations, actions, following):
    return -((following[:, 0] - 999) ** 2)


def acts(policy, observations=LEVELS):
    return policy.predict(observations, deterministic=True)[0]


def true_return(policy, levels=LEVELS, wanted=1001):
    total = 0.0
    for _ in range(20):
        levels = Tank.following(levels, acts(policy, levels))
        total -= np.mean((levels - wanted) ** 2)
    return total


def files(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_logs_alone_give_the_best_policy_and_true_estimates(capsys):
    steps = logged(Tank(), 600)
    run = small(None, data=steps, steps=0, iterations=24)  # the policy overshoots while pi_0 fades
    assert "Steps: 600. Episodes: 30" in capsys.readouterr().out
    assert acts(deep_hpmd.load(run.dir).policy) == pytest.approx(best(LEVELS), abs=0.25)
    assert (run.summary["env_steps"], run.summary["iterations"], run.summary["eval_return"]) == (0, 24, None)
    found = run.summary["estimates"]
    gain = (true_return(run.policy, steps.observations[::20]) - steps.rewards.sum() / 30) / 20
    assert found["verdict"] == "better" and 0 < found["interval"][0] < gain < found["interval"][1]
    assert found["logged_return"] == pytest.approx(steps.rewards.sum() / 30) and found["logged_return"] < -20
    moved = np.abs(acts(run.policy, steps.observations) - steps.actions).mean() / np.ptp(steps.actions)
    assert found["action_change"] == pytest.approx(moved, rel=1e-3)
    assert found["held_out_steps"] == 450 and 0 < found["held_out_error"] < 0.05
    assert run.summary["notes"][-1].startswith("Verdict: better") and run.policy.iteration == 24


def test_the_gain_is_right_where_logged_episodes_end_early():
    class Ledge(Tank):
        """Any action but the upper half ends the episode."""

        def step(self, action):
            return super().step(action)[0], 1.0, bool(action[0] < 3), False, {}

    steps, settings = logged(Ledge(), 300), {"verdict.longest": 10, "pessimism.known": 1}
    found = small(None, data=steps, steps=0, iterations=6, **settings).summary["estimates"]
    assert found["improvement"] == pytest.approx(1 - found["logged_return"] / 10, abs=0.1)


def test_an_agent_takes_its_reward_from_setpoints():
    spaces = gymnasium.spaces.Box(-9, 9, (2,)), Tank.action_space
    with deep_hpmd.Agent(*spaces, setpoints={0: 1}) as agent:
        agent.observe([0, 1], [3], None, [0.5, 2], False, False)
        agent.observe([0.5, 2], [3], 7, [1, 2], False, False)
        agent.learn(iterations=1)
        assert agent.run.transitions().rewards.tolist() == [-1.5, 7]
        assert agent.run.history[-1]["train/reward"] == 2.75
    for setpoints, message in (({0: 2}, "`setpoints` names `2`"), ({0: 0}, "`0` cannot follow `0`")):
        with pytest.raises(UserError, match=message):
            deep_hpmd.Agent(*spaces, setpoints=setpoints)


def test_the_held_out_error_shows_what_cannot_be_predicted():
    steps = logged(Tank(), 200)
    steps.next_observations += np.random.default_rng(0).normal(0, 5, (200, 1))
    assert tiny(None, data=steps, iterations=1).summary["estimates"]["held_out_error"] > 0.8


def test_a_policy_stays_with_logs_that_show_nothing_better():
    steps = logged(Tank(), 200, timid)
    steps.rewards[:] = 1
    run = small(Tank, data=steps, steps=0, iterations=6)
    for policy in (run.policy.at(0), run.policy):
        assert acts(policy, steps.observations) == pytest.approx(steps.actions, abs=0.05)
    assert "policy/exploring" not in run.history[-1]


def test_only_a_runs_own_steps_count_and_it_resumes_exactly():
    steps, more = logged(Tank(), 50), {"iterations": 2, "evaluation.episodes": 1, "replay.capacity": 20}
    more |= {"evaluation.every": 500}
    whole = tiny(Tank, data=steps, steps=30, **more)
    assert [row["env_steps"] for row in whole.history] == [0, 0, 0, 10, 20, 30]
    assert ["eval_return" in row for row in whole.history] == [True, False, True, False, False, True]
    assert len(whole.transitions()) == 80 and whole.summary["env_steps"] == 30

    def fail(row):
        if row["iteration"] == 1:
            raise OSError("power cut")

    with pytest.raises(OSError, match="power cut"):
        tiny(Tank, data=steps, steps=30, run_dir="cut", callback=fail, **more)
    assert timeless(deep_hpmd.train(Tank, resume="cut").history) == timeless(whole.history)


def test_a_controller_on_a_finite_mdp_resumes_from_before_its_clone():
    def fail(row):
        if row["iteration"]:
            raise OSError("power cut")

    settings = {"controller": lambda state: 1 + state % 2, "steps": 30, "env.kwargs.size": 2}
    with pytest.raises(OSError, match="power cut"):
        tiny("gridworld", run_dir="cut", callback=fail, **settings)
    shutil.copytree("cut", "alone")
    resumed = deep_hpmd.train(resume="cut", controller=settings["controller"])
    assert timeless(resumed.history) == timeless(tiny("gridworld", **settings).history)
    with pytest.warns(UserWarning, match="now acts alone"):
        assert deep_hpmd.train(resume="alone").summary["handovers"] == resumed.history[1]["train/handovers"]


def test_a_run_without_an_environment_goes_on_and_an_agent_takes_over():
    steps = logged(Tank(), 40)
    run, whole = (tiny(None, data=steps, iterations=n) for n in (1, 3))
    assert acts(deep_hpmd.train(resume=run.dir, iterations=3).policy).tolist() == acts(whole.policy).tolist()
    with deep_hpmd.Agent.open(run.dir) as agent:
        assert agent.act(LEVELS[0], deterministic=True) == pytest.approx(
            acts(whole.policy.at(len(whole.history) - 1))[0]
        )
    (run.dir / "initial.safetensors").unlink()
    with pytest.raises(UserError, match=r"initial\.safetensors"):
        deep_hpmd.load(run.dir)


def nested():
    seen = Dict(at=Discrete(3, start=2), speed=Box(-1, 1, (2,)), seed=0)
    return Cue(seen, Discrete(2, start=-1), [seen.sample() for _ in range(8)], [0] * 8)


@pytest.mark.parametrize("make", [nested, Fall, Glow])
@pytest.mark.parametrize("alone", [False, True])
def test_the_journal_holds_the_logs_as_they_were(make, alone):
    steps = logged(make(), 24)
    steps.save("steps.npz")
    kept = tiny(None if alone else make, data="steps.npz", steps=0, iterations=1).transitions()
    for name in FIELDS:
        np.testing.assert_equal(getattr(kept, name), getattr(steps, name))


def test_the_command_learns_from_a_table_with_a_reward_function(capsys):
    steps = logged(Tank(), 40)
    table = np.c_[steps.observations, steps.actions, np.ones(40), np.arange(40) // 20]
    np.savetxt("a=b.csv", table, delimiter=",", header="level,valve,pump,batch", comments="")
    Path("plant_goal.py").write_text("def near(now, action, after):\n    return -abs(after[:, 0] - 999)\n")
    command = [
        "train",
        "data=a=b.csv",
        "data.observations=level",
        "data.actions=[valve,pump]",
        "iterations=1",
    ]
    command += ["data.episode=batch", "run_dir=run", *(f"{key}={value}" for key, value in TINY.items())]
    assert main(command) == 2 and "no rewards" in capsys.readouterr().err and not Path("run").exists()
    assert main([*command, "reward=plant_goal:near"]) == 0
    assert "Steps: 38" in (out := capsys.readouterr().out) and "has not been tried" in out
    run = deep_hpmd.load("run")
    assert run.policy.config.env.id is None and acts(run.policy)[:, 1].tolist() == [1] * 6
    assert run.transitions().rewards == pytest.approx(-abs(run.transitions().next_observations[:, 0] - 999))


def test_a_controller_plays_the_first_episode_and_is_then_passed():
    run = small(Tank, controller=timid, steps=900)
    steps = run.transitions()
    assert steps.actions[:20] == pytest.approx(timid(steps.observations[:20]))
    policy = deep_hpmd.load(run.dir).policy
    assert acts(policy.at(0)) == pytest.approx(timid(LEVELS), abs=0.05)
    assert true_return(policy.at(0)) < -10 and true_return(policy) > -2
    assert deep_hpmd.train(Tank, resume=run.dir, steps=901).summary["env_steps"] == 901


def test_an_agent_takes_a_controller_and_a_reward():
    env = Tank()
    with deep_hpmd.Agent(
        env.observation_space, env.action_space, controller=timid, reward=lower, **TINY
    ) as agent:
        level = env.reset(seed=0)[0]
        for _ in range(20):
            action = agent.act(level)
            assert action == pytest.approx(timid(level))
            following, reward, *ends, _ = env.step(action)
            agent.observe(level, action, reward, level := following, *ends)
            agent.learn()
        steps = agent.run.transitions()
        assert agent.run.policy.iteration == 2 and agent.run.model.predict(level, action).uncertainty < 1
    assert steps.rewards.tolist() == lower(None, None, steps.next_observations).tolist()


def test_a_new_objective_is_solved_from_an_old_runs_steps():
    old = small(None, data=logged(Tank(), 600), steps=0, iterations=4)
    before = files(old.dir)
    run = small(Tank, start=old.dir, reward=lower, steps=0, iterations=26, h=2, **{"evaluation.episodes": 2})
    assert acts(run.policy.at(0)) == pytest.approx(acts(old.policy), abs=0.15)
    assert true_return(run.policy.at(0), wanted=999) < -40 and true_return(run.policy, wanted=999) > -3
    assert run.summary["eval_return"] > -10 and run.summary["env_steps"] == 0 and files(old.dir) == before


def test_real_and_imagined_steps_are_paid_by_the_function():
    gaps = []

    class Watch:
        def __init__(self, model):
            self.model = model

        def estimate(self, states, actions, generator):
            following, rewards, _ = self.model.step(states, actions, generator)
            gaps.append(rewards - lower(None, None, self.model.world.decode(following)))
            return rewards

    steps = tiny(Tank, reward=lower, lookahead=Watch, steps=20, **{"model.caution": 0}).transitions()
    assert steps.rewards.tolist() == lower(None, None, steps.next_observations).tolist()
    assert len(gaps) == 2 and max(gap.abs().max() for gap in gaps) < 1e-4


def test_a_simulator_pays_by_the_function():
    def left(observations, actions, following):
        return (following < observations) * 1.0

    run = tiny(Corridor, method="mcts", reward=left, steps=200, h=1, **{"sampler.states": 32})
    assert run.policy.q_values(3).argmax() == 0


@pytest.mark.parametrize("name", ["continuous", "masked", "exact"])
def test_a_first_release_folder_is_started_from_and_left_alone(name):
    old = deep_hpmd.load(shutil.copytree(FIXTURES / name, "old"))
    before, env = files("old"), old.policy.config.env
    make = (lambda: gymnasium.make(env.id, **env.kwargs)) if env.id else (lambda: Corridor(masked=True))
    run = tiny(make, start="old", steps=10, iterations=None if name == "exact" else 1)
    given = old.transitions()
    assert len(run.transitions()) == len(given) + 10 and files("old") == before
    assert run.transitions().rewards[: len(given)].tolist() == given.rewards.tolist()


@pytest.mark.parametrize(
    ("env", "settings", "message"),
    [
        (None, {"steps": 10}, "No environment"),
        ("CartPole-v1", {}, "do not fit"),
        (Tank, {"method": "linear"}, "method=deep"),
        (Tank, {"model": "simulator"}, "model=learned"),
        (Tank, {"data": {"reward": "score"}}, "file is missing"),
        (Tank, {"reward": lambda *_: 1.0}, "one number for each"),
        (Tank, {"reward": lambda x, *_: x[:, 0] * np.nan}, "NaN"),
        (Tank, {"controller": "timid"}, "module:name"),
        (Tank, {"start": "nowhere"}, "holds no run"),
        (Tank, {"data": None, "controller": timid, "steps": 0}, "no step to learn from"),
    ],
)
def test_refusals_leave_no_run(env, settings, message):
    with pytest.raises(UserError, match=message):
        deep_hpmd.train(env, **{"data": logged(Tank(), 20), "run_dir": "run"} | settings)
    assert not Path("run").exists()


def test_a_controllers_return_is_never_reported_as_the_policys():
    run = tiny(Tank, controller=timid, steps=40, target_return=-1e9, **{"evaluation.episodes": 1})
    assert ["eval_return" in row for row in run.history] == [False, True]


def test_rewards_of_two_kinds_are_not_mixed():
    old = tiny(Tank, reward=lower, steps=10)
    with pytest.raises(UserError, match="paid by a function"):
        tiny(Tank, start=old, steps=10)


def test_an_agent_keeps_the_masks_of_the_run_that_it_starts_from():
    old, env = tiny(lambda: Corridor(masked=True), steps=20), Corridor()
    with deep_hpmd.Agent(env.observation_space, env.action_space, start=old, iterations=2, **TINY) as agent:
        agent.observe(2, 1, 0.0, 3, False, False, [1, 1, 1], [1, 0, 1])
        agent.learn()
        assert agent.run.policy.iteration == 2 and len(agent.run.transitions()) == 21


def test_a_controllers_actions_are_checked_before_they_are_taken():
    assert tiny(Tank, controller=lambda level: [9.0], steps=5).transitions().actions.tolist() == [[4]] * 5
    with pytest.raises(UserError, match="controller's action holds NaN"):
        tiny(Tank, controller=lambda level: [np.nan], steps=5)
    with pytest.raises(UserError, match="illegal"):
        tiny(lambda: Corridor(masked=True), controller=lambda position: int(position == 2), steps=5)


def test_a_flag_that_is_neither_true_nor_false_is_refused():
    with pytest.raises(UserError, match="terminated is nan at step 1"):
        deep_hpmd.Transitions([0, 1], [0, 0], [1, 1], [1, 2], [0, np.nan], [0, 0])


def test_the_clone_of_a_controller_whose_plant_mostly_rests_has_its_gains():
    gains, draws, rows = np.array([0.2, 0.5, -0.3]), np.random.default_rng(0), []
    for start in draws.normal(0, 0.3, (5, 3)):  # two modes die at once, and one creeps
        rows += [(start * np.array([0.5, 0.7, 0.999]) ** t) @ (np.eye(3) + 0.3) for t in range(400)]
    seen, ends = np.float32(rows), np.arange(2000) % 400 == 399
    steps = deep_hpmd.Transitions(
        seen, np.float32(seen @ gains)[:, None], draws.normal(size=2000), np.roll(seen, -1, 0), ends, ends
    )
    policy = tiny(None, data={"path": steps, "low": -3, "high": 3}, iterations=0, history=1).policy
    probes = 0.01 * np.eye(3)
    up, down = (policy.predict(x, deterministic=True)[0][:, 0] for x in (probes, -probes))
    assert (up - down) / 0.02 == pytest.approx(gains, abs=0.003)
