"""`history`: the window, the choice of its length, and every door through which a policy with memory acts."""

import warnings
from collections import deque

import gymnasium
import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3.common.evaluation import evaluate_policy
from toys import TINY, empty_replay, small, timeless, tiny

import deep_hpmd
from deep_hpmd.data.step import Step
from deep_hpmd.data.window import Window
from deep_hpmd.deep.model.history import needed_length
from deep_hpmd.deep.model.settings import MemorySettings
from deep_hpmd.deep.nn.networks import ObservationNetwork
from deep_hpmd.deep.nn.scaling import Inputs
from deep_hpmd.deep.nn.widening import length_read, widened
from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.errors import UserError

CPU = torch.device("cpu")


class Cue(gymnasium.Env):
    """It shows a side, then nothing for two steps. The last action pays if it names that side."""

    observation_space, action_space = Box(-1, 3, (2,)), Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.side, self.t = int(self.np_random.integers(2)), 0
        return np.float32([2 * self.side - 1, 0]), {}

    def step(self, action):
        self.t += 1
        return np.float32([0, self.t]), float(self.t == 3 and action == self.side), self.t == 3, False, {}


class Late(gymnasium.Env):
    """A level that moves by the action of `delay` steps ago."""

    observation_space, action_space = Box(-np.inf, np.inf, (1,)), Box(-1, 1, (1,))

    def __init__(self, delay):
        self.delay = delay

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level, self.wire, self.t = self.np_random.normal(), deque([0.0] * self.delay), 0
        return np.float32([self.level]), {}

    def step(self, action):
        self.wire.append(float(action[0]))
        self.level, self.t = self.level + self.wire.popleft() / 2, self.t + 1
        return np.float32([self.level]), -abs(self.level), False, self.t == 20, {}


class Shown(gymnasium.ObservationWrapper):
    """`Cue` as a board, or as a picture beside a category."""

    def __init__(self, board):
        super().__init__(Cue())
        self.board, picture = board, Box(0, 1 if board else 255, (5, 5, 1), np.uint8)
        self.observation_space = picture if board else Dict(picture=picture, time=Discrete(4))

    def observation(self, observation):
        picture = np.zeros((5, 5, 1), np.uint8)
        picture[int(observation[0]) + 1, int(observation[1])] = 1
        return picture if self.board else {"picture": 200 * picture, "time": int(observation[1])}


def played(predict, env, seed):
    """The actions of one episode, and its return."""
    observation, state, actions, total, over = env.reset(seed=seed)[0], None, [], 0.0, False
    while not over:
        action, state = predict(observation, state=state, deterministic=True)
        observation, reward, terminated, truncated, _ = env.step(action)
        actions, total, over = [*actions, action], total + reward, terminated or truncated
    return actions, total


@pytest.fixture(scope="module")
def cued(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cued")
    return small(Cue, history="auto", run_dir=folder, **{"evaluation.episodes": 20, "evaluation.every": 0})


def test_a_row_holds_changes_categories_and_actions_newest_first():
    window = Window(Codec(Dict(a=Box(-9, 9, (1,)), b=Discrete(2)), Discrete(2)).spec, 3)
    row = window.start(torch.tensor([[1.0, 0]]))
    assert row.tolist() == [[1, 0] + [0] * 10]
    for action, observation in ((1, [3.0, 1]), (0, [7.0, 0]), (1, [2.0, 1])):
        row = window.push(row, torch.tensor([action]), torch.tensor([observation]))
    assert row.view(-1).tolist() == [2, 1, *[-5, 1, 0, 0, 1], *[4, 0, 1, 1, 0]]


@given(st.integers(1, 4), st.integers(1, 4), st.integers(0, 5))
def test_a_cut_window_is_the_shorter_window(first, second, steps):
    spec = Codec(Dict(image=Box(0, 1, (2, 5, 5)), x=Box(0, 1, (2,))), Box(-1, 1, (1,))).spec
    windows = [Window(spec, length) for length in sorted((first, second))]
    seen = torch.rand(steps + 1, 3, spec.width, generator=torch.Generator().manual_seed(steps))
    rows = [window.start(seen[0]) for window in windows]
    for observations in seen[1:]:
        rows = [w.push(x, observations[:, :1], observations) for w, x in zip(windows, rows, strict=True)]
    assert torch.equal(windows[0].taken_from(rows[1], windows[1]), rows[0])
    assert torch.equal(windows[1].latest(rows[1]), seen[-1])


@pytest.mark.parametrize("delay", [0, 1, 3, 11])
def test_the_chosen_window_just_covers_the_delay(delay):
    env = Late(delay)
    codec, draws = Codec(env.observation_space, env.action_space), np.random.default_rng(0)
    replay = empty_replay(codec.spec, 300)
    for episode in range(15):
        now = env.reset(seed=episode)[0]
        for action in draws.uniform(-1, 1, (20, 1)):
            following, _, _, last, _ = env.step(action)
            replay.add(Step(observation=now, action=action, next_observation=following, truncated=last))
            now = following
    lengths, generator = [1, 2, 3, 4, 6, 12, 16], torch.Generator().manual_seed(0)
    assert needed_length(codec.window, replay, MemorySettings(), lengths, generator) == delay + 1


def test_a_cue_is_remembered_by_training_predict_and_the_planner(cued):
    assert cued.history[-1]["model/history"] == 3 and cued.summary["eval_return"] == 1
    loaded = deep_hpmd.load(cued.dir)
    for predict in (loaded.policy.predict, loaded.planner().predict):
        assert [played(predict, Cue(), seed)[1] for seed in range(8)] == [1] * 8
    assert evaluate_policy(loaded.policy, Cue(), 10, warn=False)[0] == 1
    assert loaded.transitions().observations.shape == (600, 2)


def test_a_stored_policy_keeps_the_window_that_it_had(cued):
    forgetful = max(row["iteration"] for row in cued.history[1:] if row["model/history"] == 1)
    for k, remembers in ((forgetful, False), (cued.policy.iteration, True)):
        policy, seen = cued.policy.at(k), []
        for side in (-1, 1):
            state = policy.predict([side, 0], None, deterministic=True)[1]
            seen.append(
                policy.probabilities([0, 2], state=policy.predict([0, 1], state, deterministic=True)[1])
            )
        assert np.array_equal(*seen) != remembers


def test_episode_start_clears_only_its_own_state(cued):
    state = cued.policy.predict([[1, 0]] * 2, None, deterministic=True)[1]
    both = cued.policy.predict([[0, 1]] * 2, state, [True, False], deterministic=True)[1]
    assert np.array_equal(both[0], cued.policy.predict([0, 1], None, deterministic=True)[1])
    assert np.array_equal(both[1], cued.policy.predict([0, 1], state[1], deterministic=True)[1])
    with pytest.raises(UserError, match="Pass back the state"):
        cued.policy.predict([0, 1], state)


def test_both_exports_carry_the_state(cued):
    for name in ("policy.pt2", "policy.onnx"):
        cued.policy.export(name)
    program, session = torch.export.load("policy.pt2").module(), onnxruntime.InferenceSession("policy.onnx")
    state = None
    states = [np.zeros((2, session.get_inputs()[1].shape[1]), dtype) for dtype in (float, np.float32)]
    for observations in np.float32([[[-1, 0], [1, 0]], [[0, 1]] * 2, [[0, 2]] * 2]):
        wanted, state = cued.policy.predict(observations, state, deterministic=True)
        traced = program(torch.from_numpy(observations), torch.as_tensor(states[0]))
        converted = session.run(["actions", "next_state"], {"observations": observations, "state": states[1]})
        states = [traced[1], converted[1]]
        assert traced[0].tolist() == converted[0].tolist() == wanted.tolist()
        assert np.array_equal(traced[1], state) and np.array_equal(converted[1], state)
    assert wanted.tolist() == [0, 1]


def test_the_model_follows_a_delay_from_logs():
    logs = tiny(lambda: Late(2), steps=400, **{"replay.warmup": 400}).transitions()
    run = small(None, data=logs, history=3, steps=0, iterations=15)
    plan = np.float32([[1], [-1], [0.5], [0], [0]])
    imagined = run.model.rollout([0.2], plan).next_observation.ravel()
    assert imagined == pytest.approx([0.2, 0.2, 0.7, 0.2, 0.45], abs=0.1)


def test_an_agent_remembers_when_it_is_opened_again():
    settings = {key: value for key, value in TINY.items() if not key.startswith(("feat", "sampler.p"))}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        spaces = Late.observation_space, Late.action_space
        agent = deep_hpmd.Agent(*spaces, run_dir="run", history=3, **settings)
    with agent:
        for t in range(12):
            agent.observe([t], [(-1) ** t], 0.1 * t, [t + 1], False, False)
        agent.learn(iterations=2)
    with deep_hpmd.Agent.open("run") as agent:
        policy, state = agent.run.policy, None
        for t in (14.5, 14, 13):  # the first is too far from the last step, so it starts an episode
            action, state = policy.predict([t], state, deterministic=True)
            assert agent.act([t], deterministic=True) == pytest.approx(action)
            agent.observe([t], action, 0.0, [{14.5: 14, 14: 13, 13: 9}[t]], False, False)
        remembered = agent.act([9], deterministic=True)
    with deep_hpmd.Agent.open("run") as agent:
        assert (
            agent.act([9], deterministic=True)
            == remembered
            != policy.predict([9], None, deterministic=True)[0]
        )


@pytest.mark.parametrize(
    ("env", "settings"),
    [
        (lambda: Late(1), {"replay.gather": 55, "env.retrace": True, "checkpoint.seconds": 0}),
        (lambda: Late(1), {"history": 2, "env.copies": 2, "model.unroll": 2, "replay.gather": 55}),
        (lambda: Shown(board=True), {"history": 3, "replay.gather": 55}),
        (lambda: Shown(board=False), {"history": "auto", "replay.gather": 55}),
    ],
)
def test_a_run_with_memory_resumes_as_if_it_had_gone_on(env, settings):
    first = tiny(env, steps=110, **settings)
    resumed = deep_hpmd.train(env, resume=first.dir, steps=165)
    assert timeless(resumed.history) == timeless(tiny(env, steps=165, **settings).history)


def test_a_new_run_takes_over_a_policy_with_another_window(cued):
    run = small(Cue, start=cued, history=4, steps=0, iterations=1)
    assert [played(run.policy.at(0).predict, Cue(), seed)[1] for seed in range(8)] == [1] * 8


def test_only_a_policy_with_memory_needs_its_state(cued):
    for predict in (cued.policy.predict, cued.planner().predict):
        with pytest.raises(UserError, match=r"remembers 3 steps.*state=None"):
            predict([1, 0])
    assert cued.policy.at(1).predict([1, 0])[1] is None


def test_where_no_memory_is_needed_auto_is_a_window_of_one():
    runs = [tiny(lambda: Late(0), steps=220, history=x, **{"replay.gather": 55}) for x in ("auto", 1)]
    assert [row.pop("model/history") for row in runs[0].history[1:]] == [1] * 4
    assert timeless(runs[0].history) == timeless(runs[1].history)
    assert runs[0].policy.predict([0.5])[1] is None


@pytest.mark.parametrize(
    "space", [Box(0, 1, (2,)), Dict(a=Box(0, 255, (6, 6, 2), np.uint8), b=Box(0, 1), c=Discrete(3))]
)
def test_widened_weights_are_the_same_function_of_a_longer_window(space):
    codec, generator = Codec(space, Discrete(2)), torch.Generator().manual_seed(0)
    space.seed(0)
    seen = [codec.encode([space.sample() for _ in range(5)])[0] for _ in range(4)]
    outputs, weights = [], None
    for window in (Window(codec.spec, 2), Window(codec.spec, 4)):
        rows = window.start(seen[0])
        for observations in seen[1:]:
            rows = window.push(rows, torch.tensor([0, 1, 1, 0, 1]), observations)
        network = ObservationNetwork("critic", inputs := Inputs(window.spec, CPU), [8, 3])
        weights = weights or network.initial(generator) | {"scaling": inputs.update(rows)}
        assert length_read(weights, window) == 2
        outputs.append(network(widened(weights, window), rows))
    assert outputs[0].std(0).min() > 0 and torch.allclose(*outputs, atol=1e-5)


@given(st.integers(2, 4), st.integers(1, 5))
def test_a_recalled_row_is_the_row_that_steps_push(length, steps):
    window = Window(Codec(Dict(image=Box(0, 1, (2, 5, 5)), x=Box(0, 1, (2,))), Box(-1, 1, (1,))).spec, length)
    seen = torch.rand(steps + 1, window.present.width, generator=torch.Generator().manual_seed(steps))
    row, actions, kept = window.start(seen[:1]), seen[1:, :1], slice(1 - length, None)
    for t in range(steps):
        row = window.push(row, actions[t, None], seen[t + 1, None])
    assert torch.equal(row, window.recalled(seen[:-1][kept], actions[kept], seen[1:][kept], seen[-1:]))


def test_a_crash_after_the_window_grew_loses_nothing():
    settings = {"replay.gather": 55, "env.retrace": True, "checkpoint.seconds": 1000}
    whole = tiny(lambda: Late(1), steps=220, **settings)
    assert [row["model/history"] for row in whole.history[1:]] == [1, 2, 2, 2]

    def crash(row):
        return 1 / (row["iteration"] - 3) and None

    with pytest.raises(ZeroDivisionError):
        tiny(lambda: Late(1), steps=220, run_dir="crashed", callback=crash, **settings)
    assert deep_hpmd.load("crashed").model.predict([0.0], [1.0]).next_observation.shape == (1,)
    assert timeless(deep_hpmd.train(lambda: Late(1), resume="crashed").history) == timeless(whole.history)


def test_parts_that_cannot_remember_are_refused():
    with pytest.raises(UserError, match="`history` needs a learned model"):
        tiny("FrozenLake-v1", method="linear", history=2)
    with pytest.raises(UserError, match="`history` cannot change from 1 to auto"):
        deep_hpmd.train(Cue, resume=tiny(Cue, steps=10, history=1).dir, steps=20, history="auto")


def test_an_encoder_of_one_shape_keeps_its_window():
    run = tiny(lambda: Late(1), steps=110, encoder=torch.nn.Linear(1, 3), **{"replay.gather": 55})
    assert run.policy.predict([0.0])[1] is None


def test_a_runs_model_answers_after_the_run_has_gone_on():
    first = tiny(lambda: Late(1), steps=55, **{"replay.gather": 55})
    assert deep_hpmd.train(lambda: Late(1), resume=first.dir, steps=110).history[-1]["model/history"] == 2
    assert first.model.predict([0.0], [1.0]).next_observation.shape == (1,)


def test_a_rare_contact_is_no_reason_for_memory():
    """The past foretells it. Without the past, a fit to the few jolts errs at many other steps too."""
    codec, draws = Codec(Box(-np.inf, np.inf, (2,)), Box(-1, 1, (1,))), np.random.default_rng(0)
    replay, low, pushes = empty_replay(codec.spec, 2000), draws.random(2000) < 0.15, draws.random(2000) < 0.2
    touches = low & np.roll(pushes, 1)
    seen = np.stack([low, touches.cumsum() - touches], -1).astype(float)
    for now, push, following in zip(seen, pushes, seen[1:], strict=False):
        replay.add(Step(observation=now, action=np.array([2.0 * push - 1]), next_observation=following))
    assert (
        needed_length(codec.window, replay, MemorySettings(), [1, 2], torch.Generator().manual_seed(0)) == 1
    )


@pytest.mark.parametrize(("noise", "length"), [(0.0, 2), (0.2, 1)])
def test_the_past_must_explain_nearly_all_of_a_small_error(noise, length):
    """A tenth of each change is the action before. With that noise, it leaves a quarter of the error."""
    codec, draws = Codec(Box(-np.inf, np.inf, (2,)), Box(-1, 1, (1,))), np.random.default_rng(0)
    replay, pushes = empty_replay(codec.spec, 1000), draws.uniform(-1, 1, 1000)
    changes = pushes + np.roll(pushes, 1) / 3 + noise * draws.uniform(-1, 1, 1000)
    for t in range(999):  # the second quantity is curved, so that the plant does not look linear
        now, following = ([changes[:x].sum(), (pushes[:x] ** 2).sum()] for x in (t, t + 1))
        replay.add(
            Step(observation=np.array(now), action=pushes[t, None], next_observation=np.array(following))
        )
    generator = torch.Generator().manual_seed(0)
    assert needed_length(codec.window, replay, MemorySettings(), [1, 2], generator) == length
