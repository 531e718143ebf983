"""`Agent`, as a loop of the user's own drives it."""

import itertools
import multiprocessing
import os
import signal
import threading

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.envs.classic_control import PendulumEnv
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from gymnasium.vector.utils import concatenate, create_empty_array
from toys import SMALL, TINY, Aim, Corridor, timeless, tiny

import deep_hpmd
from deep_hpmd import Agent
from deep_hpmd.envs.stepping import episode_seed
from deep_hpmd.errors import UserError
from deep_hpmd.hpmd.iteration import Learner

LINE, MOVES = Box(-9, 9, (1,), np.float32), Discrete(2)
STEP = {
    "observation": [0.0],
    "action": 1,
    "reward": 1.0,
    "next_observation": [0.0],
    "terminated": False,
    "truncated": False,
}


def agent_of(observations=LINE, actions=MOVES, **settings):
    return Agent(observations, actions, **TINY | {"run_dir": "run"} | settings)


def play(agent, env, steps, first_episode=0):
    observation, episodes = None, itertools.count(first_episode)
    for _ in range(steps):
        if observation is None:
            observation, info = env.reset(seed=episode_seed(0, next(episodes)))
        mask = info.get("action_mask")
        action = agent.act(observation, action_masks=mask)
        following, reward, *ends, info = env.step(action)
        masks = {"action_masks": mask, "next_action_masks": info.get("action_mask")}
        agent.observe(observation, action, reward, following, *ends, **masks)
        agent.learn()
        observation = None if any(ends) else following


def observe(agent, steps):
    for _ in range(steps):
        agent.observe(**STEP)


def pendulum():
    return gymnasium.wrappers.TimeLimit(PendulumEnv(), 12)


@pytest.mark.parametrize("make", [pendulum, lambda: Corridor(masked=True)])
def test_a_loop_of_your_own_learns_exactly_as_train_does(make):
    env, settings = make(), {"gamma": 0.9}
    with agent_of(env.observation_space, env.action_space, **settings) as agent:
        play(agent, env, 40)
    trained, run = tiny(make, steps=40, **settings), deep_hpmd.load("run")
    assert timeless(run.history) == timeless(trained.history) and run.summary["env_steps"] == 40
    assert run.transitions().actions.tolist() == trained.transitions().actions.tolist()


def test_an_agent_learns_from_actions_that_it_did_not_choose():
    env = Aim()
    env.action_space.seed(0)
    with Agent(env.observation_space, env.action_space, **SMALL) as agent:
        for episode in range(600):
            observation, action = env.reset(seed=episode)[0], env.action_space.sample()
            following, reward, *ends, _ = env.step(action)
            agent.observe(observation, action, reward, following, *ends)
            agent.learn()
        assert agent.act([0.25, 0.75], deterministic=True) == pytest.approx([2.5, -0.25], abs=0.2)


@pytest.mark.skipif(multiprocessing.get_start_method() != "fork", reason="the loop is a closure")
def test_a_killed_agent_loses_nothing_and_goes_on_bit_for_bit():
    env = pendulum()

    def killed():
        play(agent_of(env.observation_space, env.action_space, gamma=0.9), env, 36)
        os.kill(os.getpid(), signal.SIGKILL)

    process = multiprocessing.Process(target=killed)
    process.start()
    process.join()
    run = deep_hpmd.load("run")
    assert (len(run.transitions()), run.policy.iteration, run.summary) == (36, 3, {})
    with Agent.open("run") as agent:
        play(agent, env, 24, first_episode=3)
    assert timeless(agent.run.history) == timeless(tiny(pendulum, steps=60, gamma=0.9).history)


def test_acting_never_trains_and_learning_does_what_is_due_or_asked():
    with agent_of() as agent:
        with pytest.raises(UserError, match="no step to learn from"):
            agent.learn(iterations=1)
        observe(agent, 25)
        assert {agent.act([0.0]) for _ in range(40)} == {0, 1} and agent.run.policy.iteration == 0
        for arguments, expected in [({}, 2), ({}, 2), ({"iterations": 3}, 5)]:
            agent.learn(**arguments)
            assert agent.run.policy.iteration == expected
        observe(agent, 5)
    with Agent.open("run") as agent:  # extra iterations do not put off the due ones
        agent.learn()
        assert [row["env_steps"] for row in agent.run.history] == [0, *[25] * 5, 30]
        assert agent.act([1.0], deterministic=True) == agent.run.policy.predict([1.0], deterministic=True)[0]


@pytest.mark.parametrize(
    ("observations", "actions"),
    [
        (Dict(a=Discrete(3, start=5), b=Box(0, 255, (6, 6, 3), np.uint8)), Box(-1, 2, (2, 2), np.float32)),
        (Tuple([MultiBinary(2), Box(-1, 1, (2,), np.float64)]), MultiDiscrete([2, 3], start=[-1, 4])),
        (Discrete(4, start=2), Dict(x=Discrete(3, start=-1), y=Tuple([MultiBinary(2), Box(1, 3, (), int)]))),
        (Box(0, 1, (5, 5, 2), np.float32), Tuple([Box(0, 0.1, (1,), np.float64), Box(3, 3.5, (2,))])),
    ],
)
def test_steps_come_back_exactly_and_nested_as_the_spaces_are(observations, actions):
    def stacked(space, values):
        return repr(concatenate(space, values, create_empty_array(space, len(values))))

    observations.seed(0), actions.seed(0)
    seen, taken = [observations.sample() for _ in range(4)], [actions.sample() for _ in range(3)]
    with agent_of(observations, actions) as agent, np.printoptions(precision=20, threshold=10**6):
        assert len(agent.run.transitions()) == 0 and actions.contains(agent.act(seen[0]))
        for t in range(3):
            agent.observe(seen[t], taken[t], t / 3, seen[t + 1], t == 2, t == 2)
        steps = agent.run.transitions()
        assert repr(steps.observations) == stacked(observations, seen[:3])
        assert repr(steps.next_observations) == stacked(observations, seen[1:])
        assert repr(steps.actions) == stacked(actions, taken)
    assert steps.rewards.tolist() == [0, 1 / 3, 2 / 3]
    assert steps.terminated.tolist() == steps.truncated.tolist() == [False, False, True]


def test_an_episode_that_is_broken_off_ends_there():
    with agent_of() as agent:
        for start in (0, 1, 5):
            agent.observe([start], 0, 1, [start + 1], False, False)
    with Agent.open("run") as agent:
        for start, ends in ((6, False), (0, False), (1, True)):
            agent.observe([start], 0, 1, [start + 1], ends, False)
        agent.learn(iterations=1)
        expected = [False, True, False, True, False]
        assert agent.run.transitions().truncated.tolist() == [*expected, False]
        assert agent._training.parts.replay.steps.last[:6].tolist() == [*expected, True]
        assert agent.run.history[1]["train/return"] == 2


@pytest.mark.parametrize(
    ("actions", "fault", "words"),
    [
        (MOVES, {"observation": [0.0, 1.0]}, "^observation has shape"),
        (MOVES, {"next_observation": [np.nan]}, "next_observation.*NaN"),
        (MOVES, {"reward": np.nan}, "reward is nan"),
        (MOVES, {"action": 2}, "action holds 2"),
        (MOVES, {"action": 0.5}, "action holds 0.5"),
        (MOVES, {"action": None}, "action is missing"),
        (MOVES, {"terminated": {}}, "terminated is"),
        (MOVES, {"truncated": np.nan}, "truncated is nan"),
        (MOVES, {"action_masks": [1, 0], "next_action_masks": [1, 1]}, "illegal under its action_masks"),
        (MultiBinary(1), {"action": [2]}, "action holds 2"),
        (Box(0, 1), {"action": [1.5]}, "action holds 1.5"),
        (Box(0, 1), {"action": [np.nan]}, "action holds NaN"),
        (Box(0, 1), {"action": [1, 1]}, "action has shape"),
    ],
)
def test_a_bad_step_is_refused_by_name_and_leaves_no_trace(actions, fault, words):
    good = STEP | {"action": np.ones(actions.shape, actions.dtype)}
    with agent_of(actions=actions) as agent:
        for _ in range(2):
            with pytest.raises(UserError, match=words):
                agent.observe(**good | fault)
            agent.observe(**good)
        agent.learn(iterations=1)
        assert len(agent.run.transitions()) == agent.run.history[-1]["env_steps"] == 2


def test_masks_come_with_every_step_or_with_none():
    masks = {"action_masks": [0, 1], "next_action_masks": [0, 1]}
    with agent_of() as plain, agent_of(run_dir="masked") as masked:
        plain.observe(**STEP), masked.observe(**STEP, **masks)
        with pytest.raises(UserError, match="missing at the run's first step"):
            plain.observe(**STEP, **masks)
        with pytest.raises(UserError, match="next_action_masks is missing"):
            masked.observe(**STEP, action_masks=[0, 1])
        assert {agent.act([0.0], action_masks=[0, 1]) for agent in [plain, masked] * 10} == {1}


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"method": "exact"}, "no simulator"),
        ({"model": "simulator"}, "no simulator"),
        ({"env.copies": 2}, "env.copies"),
        ({"resume": "run"}, "Agent.open"),
        ({"actions": 2}, "action_space"),
    ],
)
def test_what_an_agent_cannot_do_is_refused(settings, words):
    with pytest.raises(UserError, match=words):
        agent_of(**settings)
    assert not os.listdir()


def test_one_agent_at_a_time_writes_a_folder():
    with agent_of() as agent:
        for second in (agent_of, lambda: Agent.open("run")):
            with pytest.raises(UserError, match="in use"):
                second()
    with pytest.raises(UserError, match="closed"):
        agent.observe(**STEP)
    Agent.open("run").close()


def test_a_run_passes_between_train_and_an_agent():
    with Agent.open(tiny(pendulum, steps=24).dir) as agent:
        play(agent, pendulum(), 12, first_episode=2)
    with pytest.raises(UserError, match="needs a budget"):
        deep_hpmd.train(pendulum, resume=agent.run.dir)
    run = deep_hpmd.train(pendulum, resume=agent.run.dir, steps=50)
    assert [row["env_steps"] for row in run.history] == [0, 10, 20, 24, 30, 40, 50]


def test_acting_goes_on_from_the_finished_policy_while_the_next_is_learned(monkeypatch):
    improved, go_on, iterate = threading.Event(), threading.Event(), Learner.iterate

    def held(learner):
        iteration = iterate(learner)
        improved.set()
        assert go_on.wait(60)
        return iteration

    monkeypatch.setattr(Learner, "iterate", held)
    with agent_of(actions=Box(-1, 1)) as agent:
        for t in range(10):
            agent.observe(**STEP | {"action": [t / 10], "reward": t})
        agent.learn(wait=False)
        assert improved.wait(60)
        agent.observe(**STEP | {"action": [0]})
        assert agent.act([0.0], deterministic=True) == 0
        go_on.set()
        agent.learn()
        assert (
            agent.act([0.0], deterministic=True)
            == agent.run.policy.predict([0.0], deterministic=True)[0]
            != 0
        )
        assert [row["env_steps"] for row in agent.run.history] == [0, 10]


@pytest.mark.parametrize("call", ["act", "observe", "learn", "close"])
def test_an_error_in_the_learner_reaches_the_next_call_and_costs_nothing(call):
    class Rule:
        def __init__(self, faults):
            self.faults = faults

        def eta(self, k, distance, spread):
            if k == 1 and self.faults:
                self.faults -= 1
                raise ZeroDivisionError
            return 1.0

    with agent_of(stepsize=Rule(0), run_dir="whole") as whole:
        observe(whole, 20)
        whole.learn()
    with agent_of(stepsize=(rule := Rule(1))) as agent:
        observe(agent, 20)
        agent.learn(wait=False)
        agent._jobs[0].exception(60)
        with pytest.raises(ZeroDivisionError):
            getattr(agent, call)(**{"act": {"observation": [0.0]}, "observe": STEP}.get(call, {}))
        assert len(agent.run.transitions()) == 20 + (call == "observe")
        if call != "close":
            agent.learn()
    with Agent.open("run", stepsize=rule) as agent:
        agent.learn()
    assert agent.run.policy.iteration == 2
    assert call == "observe" or timeless(agent.run.history) == timeless(whole.run.history)


def test_an_agents_config_starts_another_agent():
    with agent_of(seed=3) as first:
        observe(first, 20)
        first.learn()
    with Agent(LINE, MOVES, config="run/config.yaml") as second:
        observe(second, 20)
        second.learn()
    assert len(first.run.history) == 3 and timeless(second.run.history) == timeless(first.run.history)


def test_acting_uses_the_agents_threads_and_leaves_the_callers():
    used, before = [], torch.get_num_threads()
    with agent_of(controller=lambda _: used.append(torch.get_num_threads()) or 0) as agent:
        torch.set_num_threads(2)
        try:
            agent.act([0.0])
            assert (used[-1], torch.get_num_threads()) == (1, 2)
        finally:
            torch.set_num_threads(before)
