"""`limits` and the guard, `rate_limit`, `move_penalty`, `cost_limit` in a learned model, and controllers."""

import itertools
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete
from gymnasium.wrappers import TransformObservation
from hypothesis import given
from hypothesis import strategies as st
from toys import QUIET, TINY, small, timeless, tiny

import deep_hpmd
from deep_hpmd.assembly.auto import adapted
from deep_hpmd.assembly.limits import limits_of
from deep_hpmd.assembly.task import TaskInfo
from deep_hpmd.cli import main
from deep_hpmd.config.resolve import resolve
from deep_hpmd.deep.model.fused import FusedStep
from deep_hpmd.deep.model.linear import ridge
from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.errors import UserError
from deep_hpmd.plots import what_if

WALL = {0: (None, 0.0)}
AGENT = {key: x for key, x in TINY.items() if not key.startswith(("feat", "sampler.p", "eval", "progress"))}
BANDIT = {"h": 1, "gamma": 0.5, "stepsize.warmup": 3, "leaf.horizon": 2, "leaf.updates": 3, "model.unroll": 1}
BANDIT |= {"model.curiosity": 0, "model.updates": 8, "critic.updates": 8}
pytestmark = pytest.mark.filterwarnings("ignore:These settings have no effect")


class Cart(gymnasium.Env):
    """It is paid for its position, so only the limit keeps it from the wall at 0. Stopping takes time."""

    observation_space, action_space = Box(-np.inf, np.inf, (2,), np.float64), Box(-1, 1, (1,))

    def __init__(self, start=-3.0):
        self.start = start

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.t = np.array([self.start + self.np_random.uniform(-0.5, 0.5), 0]), 0
        return self.state, {}

    def step(self, action):
        speed = 0.95 * self.state[1] + 0.08 * float(action[0])
        self.state, self.t = np.array([self.state[0] + speed, speed]), self.t + 1
        return self.state, self.state[0], False, self.t == 25, {}


def wary(observation):
    return np.clip([0.3 * (-2 - observation[0]) - 2 * observation[1]], -1, 1)


class Spend(gymnasium.Env):
    """Ten steps, which pay the root of what is spent. The best under a limit of 4 is to spend 0.4 at each."""

    observation_space, action_space = Box(0, 1, (1,)), Box(0, 1, (1,))

    def __init__(self, six=False):
        self.six = six

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return self.np_random.random(1, np.float32), {}

    def step(self, action):
        self.t, cost, seen = self.t + 1, float(action[0]), self.np_random.random(1, np.float32)
        if self.six:
            return seen, cost**0.5, cost, False, self.t == 10, {}
        return seen, cost**0.5, False, self.t == 10, {"cost": cost}


class Offers(Spend):
    """Taking an offer pays what is shown, and costs 1. A limit of 4 buys those above 0.6."""

    def __init__(self, mixed):
        super().__init__()
        self.action_space = Dict(take=Discrete(2), idle=Box(0, 1, (1,))) if mixed else Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.seen, info = super().reset(seed=seed)
        return self.seen, info

    def step(self, action):
        taken = float(action["take"] if isinstance(action, dict) else action)
        paid, (self.seen, _, *rest) = taken * float(self.seen[0]), super().step([taken])
        return self.seen, paid, *rest


class Recorded:
    """A controller with memory, whose action tells how often it has been called in the episode."""

    def __init__(self):
        self.events = []

    def reset(self):
        self.events.append("reset")
        self.calls = 0

    def __call__(self, observation):
        self.events.append(observation.tolist())
        self.calls += 1
        return np.float32([-self.calls / 100])

    def track(self, action):
        self.events.append(float(action[0]))


def episode(policy, env, seed=0):
    """The observations that it leads to, and its actions."""
    observation, state, steps, over = env.reset(seed=seed)[0], None, [], False
    while not over:
        action, state = policy.predict(observation, state, deterministic=True)
        observation, _, _, over, _ = env.step(action)
        steps.append((observation, action))
    return map(np.array, zip(*steps, strict=True))


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    settings = {"limits": WALL, "controller": wary, "steps": 700, "replay.gather": 25, "guard.depth": 12}
    settings |= {"pessimism.known": 1, "model.unroll": 1, "h": 2}
    return small(Cart, run_dir=tmp_path_factory.mktemp("guarded"), **settings)


def test_a_guarded_run_never_crosses_and_its_policy_keeps_the_limit_alone(guarded):
    positions = guarded.transitions().next_observations[:, 0]
    assert -0.5 < positions.max() <= 0 == guarded.summary["violations"]
    assert 25 <= guarded.summary["handovers"] == guarded.history[-1]["train/handovers"] < 250
    assert guarded.summary["imagined_crossings"] == 0 and len(guarded.summary["notes"]) == 1
    for seed in range(5):
        seen, _ = episode(guarded.policy, Cart(), seed)
        assert seen[-1, 0] > -1 and seen[:, 0].max() <= 0


def test_the_what_if_plot_shows_the_limit_and_the_controllers_steps(guarded):
    panel = what_if.draw(guarded, guarded.transitions(), 0, 25, own=True).axes[0]
    assert len(panel.patches) == 25 and [0, 0] in [list(line.get_ydata()) for line in panel.lines]


def test_the_guard_alone_stops_a_policy_that_rams_the_wall_if_it_looks_far_enough():
    def crossings(depth):
        settings = {"prices.least": 0, "prices.most": 0, "guard.depth": depth, "model.caution": 0}
        run = small(Cart, limits=WALL, steps=200, **settings, **{"stepsize.warmup": 1, "replay.gather": 25})
        positions = run.transitions().next_observations[:, 0]
        assert run.summary["violations"] == (positions > 0).sum() and positions.max() > -0.5
        assert "Without the guard, the policy crosses" in run.summary["notes"][1]
        return (positions[75:] > 0).sum()

    assert crossings(12) == 0 < crossings(1)


def test_a_start_beyond_the_limit_is_driven_back():
    run = small(lambda: Cart(start=1.0), limits=WALL, steps=125, **{"replay.gather": 25})
    positions = run.transitions().next_observations[:, 0].reshape(5, 25)
    assert (positions[2:, 0] > 0).all() and (positions[2:, 10:] <= 0).all()


def test_a_guarded_run_resumes_as_if_it_had_gone_on():
    settings = {"limits": WALL, "rate_limit": 0.3, "move_penalty": 0.1, "controller": wary, "guard.depth": 3}
    settings |= {"env.retrace": True, "evaluation.episodes": 1, "evaluation.every": 0}
    first = tiny(Cart, steps=40, **settings)
    with pytest.raises(UserError, match="Pass it as controller="):
        deep_hpmd.train(Cart, resume=first.dir, steps=60)
    resumed, whole = (
        deep_hpmd.train(Cart, resume=first.dir, steps=60, controller=wary),
        tiny(Cart, steps=60, **settings),
    )
    assert timeless(resumed.history)[-2:] == timeless(whole.history)[-2:]
    assert whole.summary["eval_violations"] == 0 and "eval_interventions" in whole.summary


@given(
    st.floats(-1e4, 1e4, width=32),
    st.floats(1, 1e3),
    st.floats(0.05, 0.9),
    st.lists(st.sampled_from([-1.0, 1.0, 0.37]), min_size=2, max_size=8),
)
def test_no_sequence_of_moves_breaks_the_rate_limit_after_rounding(low, span, share, moves):
    space = Box(np.float32([low, 0]), np.float32([low + span, 1]))
    codec = adapted(resolve({"rate_limit": [share * span, None]}), Codec(Box(0, 1, (1,)), space))
    window, seen, state, actions = codec.window, torch.zeros(1, 1, dtype=torch.float64), None, []
    for move in moves:
        row = window.rows_from_state(state, seen)
        applied = window.applied(window.past_of(row), torch.tensor([[move, move]]))
        state = window.remember(row, applied)
        actions.append(codec.decode(applied).astype(float))
    changes = np.diff(actions, axis=0)[:, 0]
    assert abs(changes).max() <= share * span
    assert np.array(actions)[:, 1] == pytest.approx((np.array(moves) + 1) / 2)
    if moves[:2] == [-1, 1]:
        assert actions[0][0] == space.low[0] and changes[0] > 0.7 * share * span


def test_the_rate_limit_holds_in_training_predict_the_planner_and_an_export():
    run = tiny(Cart, rate_limit=0.1, steps=75, controller=lambda x: np.sign(np.sin(40 * x[:1])))
    taken = run.transitions().actions.astype(float).reshape(3, 25)
    assert 0.099 < abs(np.diff(taken)).max() <= 0.1 and abs(taken[0, 0]) == 1
    for policy in (run.policy, run.planner()):
        assert 0 < abs(np.diff(list(episode(policy, Cart()))[1][:, 0].astype(float))).max() <= 0.1
    run.policy.export("policy.pt2")
    program, (seen, actions) = torch.export.load("policy.pt2").module(), episode(run.policy, Cart())
    state = torch.zeros(1, run.policy.task.codec.window.state_width, dtype=torch.float64)
    for observation, wanted in zip([Cart().reset(seed=0)[0], *seen], actions, strict=False):
        action, state = program(torch.from_numpy(observation)[None], state)
        assert action[0].numpy() == pytest.approx(wanted, abs=1e-6)


def test_the_model_takes_the_plants_own_actions_and_extrapolates_a_linear_plant():
    run, plan = tiny(Cart, rate_limit=0.1, steps=60), np.float32([[1], [-1], [1], [1]])
    cart = Cart()
    cart.reset()
    cart.state = start = np.array([run.transitions().observations[:, 0].max() + 1, 0])
    real = [cart.step(action)[0] for action in plan]
    assert run.model.rollout(start, plan).next_observation == pytest.approx(np.array(real), abs=0.02)


def test_ridge_recovers_exact_weights_and_expects_the_noise():
    generator = torch.Generator().manual_seed(0)
    x, weights = torch.randn(400, 5, generator=generator), torch.randn(5, 2, generator=generator)
    found, errors = ridge(x, x @ weights + torch.tensor([0, 0.5]) * torch.randn(400, 2, generator=generator))
    assert torch.allclose(found[:, 0], weights[:, 0], atol=1e-4)
    assert errors.tolist() == pytest.approx([0, 0.25], abs=0.04)


def test_ridge_on_fewer_rows_than_inputs_is_the_closed_form_for_one_of_its_penalties():
    generator = torch.Generator().manual_seed(0)
    x, y = (torch.randn(20, size, generator=generator, dtype=torch.float64) for size in (50, 1))
    closed = [torch.linalg.solve(x.T @ x + 10.0**k * torch.eye(50), x.T @ y) for k in range(-4, 5)]
    assert any(torch.allclose(ridge(x, y)[0].double(), weights, rtol=1e-3, atol=1e-7) for weights in closed)


def test_a_move_penalty_stills_the_action_and_is_in_no_return():
    class Follow(Spend):
        def step(self, action):
            paid, (self.seen, _, *rest) = -abs(float(action[0] - self.seen[0])), super().step(action)
            return self.seen, paid, *rest

        def reset(self, **arguments):
            self.seen, info = super().reset(**arguments)
            return self.seen, info

    runs = [small(Follow, move_penalty=x, steps=300, **BANDIT) for x in (0, 3)]
    free, stilled = (
        np.mean([abs(np.diff(list(episode(x.policy, Follow(), i))[1][:, 0])) for i in range(5)]) for x in runs
    )
    assert stilled < free / 3 and free > 0.15
    assert runs[1].summary["train_return"] == pytest.approx(runs[1].transitions().rewards[-100:].sum() / 10)


@pytest.mark.parametrize("env", [Spend, lambda: Offers(mixed=False), lambda: Offers(mixed=True)])
def test_a_cost_limit_is_kept_and_used(env):
    settings = {"evaluation.episodes": 40, "evaluation.every": 0, "replay.gather": 10, "prices.rollouts": 32}
    run = small(env, cost_limit=4, steps=300, **settings, **BANDIT)
    assert 2 < run.summary["eval_cost"] <= 4 and run.history[-1]["lambda"] > 0
    steps = run.transitions()
    assert run.history[-1]["train/cost"] == pytest.approx(steps.costs[-10:].sum())
    (plant := env()).reset()
    plant.action_space.seed(0)
    wanted = plant.step(action := plant.action_space.sample())[-1]["cost"]
    predicted = run.model.predict(steps.observations, action)
    assert predicted.cost == pytest.approx(np.full(len(steps), wanted), abs=0.15)


def test_costs_come_from_a_sixth_value_an_agent_and_logs():
    repeated = tiny(lambda: Spend(six=True), steps=5, **{"env.repeat": 2}).transitions()
    assert repeated.costs == pytest.approx(2 * repeated.actions[:, 0])
    steps = tiny(lambda: Spend(six=True), steps=20).transitions()
    assert np.array_equal(steps.costs, steps.actions[:, 0])
    with deep_hpmd.Agent(Spend.observation_space, Spend.action_space, cost_limit=4, **AGENT) as agent:
        with pytest.raises(UserError, match="needs a finite cost at every step"):
            agent.observe([0], [0], 0, [1], False, False)
        agent.observe([0], [0], 0, [1], False, False, cost=3)
        assert agent.run.transitions().costs.tolist() == [3]
    steps.save("steps.npz")
    assert tiny(None, data="steps.npz", cost_limit=0.1, iterations=2).history[-1]["lambda"] > 0
    steps.costs = None
    with pytest.raises(UserError, match=r"data\.cost"):
        tiny(None, data=steps, cost_limit=4)


def test_on_a_table_the_deep_learner_is_measured_against_the_linear_program():
    table = deep_hpmd.TabularMDP(np.ones((1, 2, 1)), [[0.0, 1.0]], costs=[[1.0, 2.0]])
    last = tiny(table, cost_limit=2.5, gamma=0.5, steps=20).history[-1]
    assert -0.5 <= last["excess_cost"] <= 1.5 and 2 <= last["policy/expected_cost"] <= 4
    with pytest.raises(UserError, match="No policy keeps cost_limit"):
        tiny(table, cost_limit=1, gamma=0.5)


def expected_events(steps):
    events, calls = [], 0
    for i, (seen, action) in enumerate(zip(steps.observations, steps.actions, strict=True)):
        events += ["reset"] * (i % 25 == 0)
        calls = i % 25 + 1
        events += [seen.tolist()] + [float(action[0])] * bool(action[0] != np.float32(-calls / 100))
    return events


@pytest.mark.parametrize("limits", [None, WALL])
def test_a_controller_with_memory_sees_each_real_step_once_and_tracks_the_others(limits):
    run = tiny(Cart, controller=(own := Recorded()), limits=limits, steps=60, **{"evaluation.episodes": 1})
    assert own.events == expected_events(run.transitions())
    assert run.summary["handovers"] == 60 - sum(isinstance(event, float) for event in own.events) < 60


def test_an_agent_calls_it_once_however_often_it_acts():
    own, env = Recorded(), Cart()
    with deep_hpmd.Agent(
        env.observation_space, env.action_space, controller=own, run_dir="run", **AGENT
    ) as agent:
        for t, acts in zip(range(30), itertools.cycle([1, 2, 0])):
            observation = env.reset(seed=t)[0] if t % 25 == 0 else env.state
            action = [np.float32([0.5]), *(agent.act(observation) for _ in range(acts))][-1]
            following, *rest, _ = env.step(action)
            agent.observe(observation, action, rest[0], following, *rest[1:])
        assert own.events == expected_events(agent.run.transitions())
    with deep_hpmd.Agent.open("run", controller=(again := Recorded())) as agent:
        agent.act(following)
    assert again.events == ["reset", 0.5, following.tolist()]


def test_quantities_are_named_by_index_path_or_column():
    space = Dict(gear=Discrete(3), tank=Dict(level=Box(0, 9, (1,)), temps=Box(0, 99, (2,))))
    config = resolve({"limits": {"tank.level": (1, None), "tank.temps": (None, 90), "tank.temps.1": (5, 80)}})
    limits = limits_of(config, TaskInfo(Codec(space, Discrete(2))))
    assert [x.tolist() for x in vars(limits).values()] == [[1, 2, 3], [1, -np.inf, 5], [np.inf, 90, 80]]
    rows = [f"{t % 7},{t % 5},{t % 3},{-t % 4}" for t in range(40)]
    Path("log.csv").write_text("\n".join(["flow,temp,valve,score", *rows]))
    columns = "data.observations=[flow,temp] data.actions=[valve] data.reward=score iterations=1 run_dir=run"
    main(
        [
            "train",
            "data=log.csv",
            "limits={temp:[null,3]}",
            *columns.split(),
            *(f"{k}={x}" for k, x in AGENT.items()),
        ]
    )
    run = deep_hpmd.load("run")
    assert limits_of(run.policy.config, run.policy.task).columns.tolist() == [1]
    assert run.history[-1]["limits/price"] > 0
    assert tiny(None, start=run, limits={"flow": (1, None)}, iterations=1).history[-1]["limits/price"] > 0


@pytest.mark.parametrize(
    ("env", "settings", "message"),
    [
        (Cart, {"limits": {2: (0, 1)}}, "`limits` names `2`.*Choose from 0, 1"),
        ("FrozenLake-v1", {"limits": {0: (0, 1)}}, "`limits` names `0`.*in a Box"),
        (Cart, {"limits": {0: (3, 1)}}, "limits on `0` are crossed"),
        (Cart, {"limits": {0: (3,)}}, r"Give \[least, most\]"),
        (Cart, {"limits": {0: (0, float("nan"))}}, "`limits` cannot be"),
        ("CartPole-v1", {"limits": WALL, "method": "mcts"}, "`limits` needs the learned model"),
        ("CartPole-v1", {"rate_limit": 1}, "`rate_limit` is for continuous actions"),
        (Cart, {"rate_limit": [1, 2]}, "`rate_limit` has 2 numbers"),
        (Cart, {"rate_limit": 0}, "`rate_limit` is .*no move"),
        (Cart, {"controller": Recorded(), "env.copies": 2}, "controller with memory"),
    ],
)
def test_what_cannot_be_kept_is_refused_before_any_step(env, settings, message):
    with pytest.raises(UserError, match=message):
        deep_hpmd.train(env, run_dir="run", steps=30, **QUIET | settings)
    assert not Path("run").exists()


def test_a_cost_limit_without_costs_is_refused_at_the_first_step():
    with pytest.raises(UserError, match=r'step 1: `cost_limit` needs a finite cost.*info\["cost"\]'):
        tiny(Cart, cost_limit=1)


@pytest.mark.parametrize("settings", [{}, {"history": 3, "rate_limit": 0.3}])
def test_the_guards_quick_step_is_the_models_own(settings):
    space = Dict(gear=Discrete(3), place=Box(-np.inf, np.inf, (2,), np.float64))

    def geared():
        return TransformObservation(Cart(), lambda x: {"gear": int(9 * x[0]) % 3, "place": x}, space)

    world = tiny(geared, steps=40, **settings).model._bundle.world
    generator = torch.Generator().manual_seed(0)
    states, actions = (torch.rand(20, x, generator=generator) for x in (world.encoder.width, 1))
    wanted = world.following(states, world.forecast(states, actions), 1, None)[0][:, 0]
    assert torch.allclose(FusedStep(world)(states, actions)[0], wanted, atol=1e-3)


def test_a_limit_many_deviations_from_a_tightly_held_plant_is_kept():
    class Level(Spend):
        observation_space, action_space = Box(-np.inf, np.inf, (1,), np.float64), Box(-1, 1, (1,))

        def reset(self, **arguments):
            super().reset(**arguments)
            self.level = self.np_random.normal(0, 0.003, 1)
            return self.level, {}

        def step(self, action):
            self.level, self.t = self.level + action / 5, self.t + 1
            return self.level, self.level[0], False, self.t == 50, {}

    with deep_hpmd.Agent(
        Level.observation_space, Level.action_space, limits={0: (None, 1)}, **AGENT
    ) as agent:
        seen = (env := Level()).reset(seed=0)[0]
        for _ in range(40):
            following, reward, *_ = env.step(action := np.float32(env.np_random.normal(0, 0.02) - seen))
            agent.observe(seen, action, reward, seen := following, False, False)
        agent.learn(iterations=1)
        guard, push = agent._training.actor.guard, torch.ones(1, 1)
        assert not guard(torch.tensor([[0.9]], dtype=torch.float64), None, push, None, False)[0].equal(push)
        # Nor does a model that has never been there overrule a controller, unless the limit is crossed.
        seen = torch.tensor([[0.9], [1.1]], dtype=torch.float64).split(1)
        assert [guard(x, None, push, push, True)[1] for x in seen] == [True, False]
        assert guard(torch.zeros(1, 1, dtype=torch.float64), None, 0 * push, None, False)[0] == 0


def test_a_jump_in_a_reading_frees_neither_the_rate_limit_nor_the_controller():
    class Greedy(Recorded):
        def __call__(self, observation):
            return [5 * observation[0]]

    own, space = Greedy(), Box(-1, 1, (1,), np.float64)
    with deep_hpmd.Agent(space, space, controller=own, rate_limit=0.1, **AGENT) as agent:
        taken = []
        for seen in (-1, -0.19, 0.9):
            taken.append((action := agent.act([seen]))[0])
            agent.observe([seen], action, 0, [seen + 0.01], False, False)
    assert taken == pytest.approx([-1, -0.95, -0.85], abs=1e-4)
    assert own.events == ["reset", -1, taken[2]]  # it is told where it was clipped, and only there


def test_a_plant_is_not_evaluated_before_there_is_a_guard():
    run = tiny(Cart, limits=WALL, steps=25, **{"evaluation.every": 1000, "evaluation.episodes": 1})
    assert ["eval_return" in row for row in (run.history[0], run.history[-1])] == [False, True]


def test_a_longer_window_keeps_the_price_of_a_cost():
    class Late(Spend):
        observation_space, before = Box(0, 1, (1,)), 0.0

        def step(self, action):
            seen, self.before = np.float32([self.before]), float(action[0])
            return seen, *super().step(action)[1:]

    rows = tiny(Late, cost_limit=0.01, steps=130).history[1:]
    assert (rows[0]["model/history"], rows[-1]["model/history"]) == (1, 2)
    assert np.diff([row["lambda"] for row in rows[3:]]).min() > -0.05
