"""Each lookahead against Q_h from a hand calculation or from plain NumPy."""

import gymnasium
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from toys import Corridor, Gamble, Script, tiny

from deep_hpmd import TabularMDP
from deep_hpmd.deep.search.gradient import GradientLookahead
from deep_hpmd.deep.search.settings import GradientSettings
from deep_hpmd.envs.finite import finite_mdp
from deep_hpmd.hpmd.distributions import Categorical, Gaussian
from deep_hpmd.hpmd.factored import Factored
from deep_hpmd.hpmd.lookahead.beam import BeamLookahead
from deep_hpmd.hpmd.lookahead.exact import ExactLookahead
from deep_hpmd.hpmd.lookahead.mcts import MctsLookahead
from deep_hpmd.hpmd.lookahead.monte_carlo import MonteCarloLookahead
from deep_hpmd.hpmd.lookahead.tree import Tree
from deep_hpmd.hpmd.protocols import Model, Outcomes, Transition
from deep_hpmd.hpmd.settings import LookaheadSettings

PUCT, ASCENT = LookaheadSettings.puct, GradientSettings()
SEARCHES = ["monte_carlo", "beam", "mcts"]


class Listed(Model):
    """A table that lists its outcomes with their chances, as the learned model does."""

    deterministic = False

    def __init__(self, transitions, rewards, legal=None):
        self.transitions, self.rewards = torch.tensor(transitions), torch.tensor(rewards)
        self.masks = None if legal is None else torch.tensor(legal)

    def outcomes(self, states, actions, samples, generator):
        following = torch.arange(len(self.rewards)).expand(len(states), -1)
        return Outcomes(following, self.rewards[states, actions], self.transitions[states, actions])

    def legal(self, states):
        return None if self.masks is None else self.masks[states]


def estimate(name, model, values, shape, h, gamma=0.9, samples=1, budget=1000, legal=None):
    """Q_h [S, A] with the leaf values `values`; 0 for illegal pairs."""

    def leaf(states, generator):
        return torch.tensor(values, dtype=torch.float64)[states]

    tree = Tree(model, leaf, Categorical(shape[1]), gamma, h, samples, shape[1], batch=2**14)
    lookahead = {
        "exact": ExactLookahead(model, leaf, gamma, h),
        "monte_carlo": MonteCarloLookahead(model, leaf, gamma, h, shape[1], samples),
        "beam": BeamLookahead(tree, budget),
        "mcts": MctsLookahead(tree, budget, PUCT),
    }[name]
    pairs = torch.tensor(np.ones(shape, bool) if legal is None else legal).nonzero(as_tuple=True)
    q = np.zeros(shape)
    q[tuple(x.numpy() for x in pairs)] = lookahead(*pairs, torch.Generator().manual_seed(0)).deep.numpy()
    return q


def true_q(transitions, rewards, values, h, gamma=0.9, legal=True):
    for _ in range(h):
        q = rewards + gamma * transitions @ values
        values = np.where(legal, q, -np.inf).max(1)
    return q * legal


def random_task(seed, states=3, actions=2):
    draws = np.random.default_rng(seed)
    transitions = draws.dirichlet(np.ones(states), (states, actions))
    return transitions, draws.normal(size=(states, actions)), draws.normal(size=states)


@pytest.mark.parametrize("name", ["exact", *SEARCHES])
def test_q_h_of_a_chain_worked_by_hand(name):
    # Action 0 stays and action 1 moves right. Staying pays 1 in state 0 and 8 in state 2.
    mdp = TabularMDP(np.eye(3)[[[0, 1], [1, 2], [2, 2]]], [[1, 0], [0, 0], [8, 0]])
    by_hand = {
        1: [1 + 2 / 2, 4 / 2],
        2: [1 + 1 / 2 + 2 / 4, 4 / 4],
        3: [1 + 1 / 2 + 1 / 4 + 2 / 8, 8 / 4 + 0],
    }
    for h, expected in by_hand.items():
        assert estimate(name, mdp, [2, 4, 0], (3, 2), h, gamma=0.5)[0] == pytest.approx(expected)


@pytest.mark.parametrize("name", SEARCHES)
@given(seed=st.integers(0, 10**6), h=st.integers(1, 3), masked=st.booleans())
def test_a_full_search_of_listed_outcomes_is_exact(name, seed, h, masked):
    transitions, rewards, values = random_task(seed)
    transitions[0, 1] *= 0.5  # half of this pair's steps terminate
    transitions[1, 0] = 0
    legal = np.array([[True, True], [True, False], [False, True]]) if masked else None
    q = estimate(
        name, Listed(transitions, rewards, legal), values, (3, 2), h, samples=3, budget=30, legal=legal
    )
    assert q == pytest.approx(true_q(transitions, rewards, values, h, legal=legal if masked else True))


@pytest.mark.parametrize("name", SEARCHES)
def test_sampled_searches_tend_to_q_h(name):
    transitions, rewards, values = random_task(1)
    mdp, true = TabularMDP(transitions, rewards), true_q(transitions, rewards, values, 2)
    errors = [
        np.abs(estimate(name, mdp, values, (3, 2), 2, samples=m, budget=m) - true).max() for m in (2, 400)
    ]
    assert errors[1] < min(0.08, errors[0] / 3)


@pytest.mark.parametrize("name", ["beam", "mcts"])
@given(seed=st.integers(0, 10**6), budget=st.integers(1, 6))
def test_a_cut_search_lies_between_q_pi_and_q_h(name, seed, budget):
    draws = np.random.default_rng(seed)
    transitions, rewards = np.eye(6)[draws.integers(6, size=(6, 3))], draws.normal(size=(6, 3))
    values = np.linalg.solve(np.eye(6) - 0.9 * transitions.mean(1), rewards.mean(1))
    q = estimate(name, TabularMDP(transitions, rewards), values, (6, 3), 4, budget=budget)
    assert (q <= true_q(transitions, rewards, values, 4) + 1e-9).all()
    assert (q >= true_q(transitions, rewards, values, 2) - 1e-9).all()


@pytest.mark.parametrize("name", ["exact", *SEARCHES])
def test_nothing_is_added_after_termination(name):
    env = Script([1], terminates=True)
    env.P = {s: {a: [(1.0, 1, 1.0, True)] for a in range(2)} for s in range(2)}
    assert estimate(name, finite_mdp(env), [100, 100], (2, 2), 5) == pytest.approx(np.ones((2, 2)))


@pytest.mark.parametrize("name", SEARCHES)
@pytest.mark.parametrize(("shown", "worth"), [(False, 0.5), (True, 1.0)])
def test_a_gamble_is_averaged_before_the_maximum(name, shown, worth):
    search = {
        "lookahead": name,
        "lookahead.samples": 300,
        "lookahead.width": 300,
        "lookahead.simulations": 300,
    }
    env = Gamble(shown)
    # With a table, the many samples are drawn in tensors.
    env.P = {
        0: [[(1, 1, 0, False)], [(0.5, door, 0, False) for door in (2, 3)]],
        1: [[(1, 1, 0.6, True)]] * 2,
    }
    env.P |= {door: [[(1, door, door - 2 == a * shown, True)] for a in (0, 1)] for door in (2, 3)}
    run = tiny(env, method="mcts", steps=10, gamma=0.9, **search)
    assert run.policy.q_values(0) == pytest.approx([0.9 * 0.6, 0.9 * worth], abs=0.07)


@pytest.mark.parametrize("name", SEARCHES)
def test_masks_and_offsets_hold_inside_the_search(name):
    # The environment asserts that every action that it gets, real or planned, is legal.
    env = gymnasium.wrappers.TimeLimit(Corridor(masked=True), 20)
    search = {"lookahead": name, "lookahead.width": 27, "lookahead.simulations": 40, "sampler.states": 100}
    run = tiny(env, method="mcts", steps=30, h=4, gamma=0.9, **search)
    assert run.policy.q_values(2)[2] == pytest.approx(0.9**3)
    assert run.policy.probabilities(3, action_masks=[1, 0, 1])[1] == 0
    assert run.summary["simulator_steps"] > 1000


def test_mcts_takes_the_best_continuous_candidate():
    class Line(Model):
        """The action moves a point, and the reward is where it arrives."""

        deterministic = True

        def step(self, states, actions, generator):
            return Transition(states + actions, (states + actions)[:, 0], torch.ones(len(states)))

    class Leaf:
        def __call__(self, states, generator):
            return torch.zeros(len(states))

        def prior(self, states):
            return torch.tensor([0.0, 1.0]).expand(len(states), 2)

    # Among 41 candidates from N(0, 1), one is clipped to the best action, 1.
    lookahead = MctsLookahead(Tree(Line(), Leaf(), Gaussian(1, 0.25), 0.5, 3, 1, 41, batch=4096), 50, PUCT)
    q = lookahead(torch.zeros(2, 1), torch.tensor([[-1.0], [0.5]]), torch.Generator().manual_seed(0))
    assert q.shallow.tolist() == [-1, 0.5]
    assert q.deep.tolist() == pytest.approx([-1 + 0 / 2 + 1 / 4, 0.5 + 1.5 / 2 + 2.5 / 4])


def beam_means(transitions, rewards, values, h, width, trees=20_000):
    """The mean estimate of each Q_h(0, a), over many trees."""
    actions = rewards.shape[1]
    model = Listed(transitions, rewards)
    tree = Tree(model, lambda x, _: torch.tensor(values)[x], Categorical(actions), 0.9, h, 1, actions, 2**16)
    pairs = torch.zeros(trees * actions).long(), torch.arange(actions).repeat(trees)
    return BeamLookahead(tree, width)(*pairs, torch.Generator().manual_seed(0)).deep.view(-1, actions).mean(0)


@pytest.mark.parametrize("width", [1, 2, 3, 4, 9])
@pytest.mark.parametrize("h", [2, 4])
def test_the_beam_is_unbiased_under_chance(h, width):
    # Of three doors, only the likeliest has a prize behind it, which the leaf value does not know of.
    transitions, rewards = np.zeros((5, 2, 5)), np.zeros((5, 2))
    transitions[0, :, 1:4], transitions[1:, :, 4], rewards[1, 1] = [0.4, 0.35, 0.25], 1, 1
    assert beam_means(transitions, rewards, np.zeros(5), h, width) == pytest.approx([0.36] * 2, abs=0.01)


@pytest.mark.parametrize("width", [1, 2, 4, 7])
@pytest.mark.parametrize("seed", range(3))
def test_luck_never_decides_between_a_beams_actions(seed, width):
    transitions, rewards, _ = random_task(seed, actions=3)
    values = np.linalg.solve(np.eye(3) - 0.9 * transitions.mean(1), rewards.mean(1))
    found = beam_means(transitions, rewards, values, 4, width, trees=3000).numpy()
    least, most = (true_q(transitions, rewards, values, h)[0] for h in (2, 4))
    assert (least < found).all() and (found < most + 0.03).all()


class Quadratic(Model):
    """x' = A x + B a, at a cost of |x|^2 + |a|^2 / 4. As a leaf, it is the value of doing nothing."""

    deterministic, gamma = True, 0.95

    def __init__(self, size, differentiable):
        draws, self.differentiable = np.random.default_rng(size), differentiable
        self.A = 0.9 * np.linalg.qr(draws.normal(size=(size, size)))[0]
        self.B = np.linalg.qr(draws.normal(size=(size, size)))[0] * np.linspace(0.8, 0.5, size)
        self.P = np.eye(size) / (1 - self.gamma * 0.9**2)

    def step(self, x, a, generator):
        following = x @ torch.tensor(self.A.T) + a.double() @ torch.tensor(self.B.T)
        return Transition(following, -x.square().sum(-1) - a.square().sum(-1) / 4, torch.ones(len(x)))

    def __call__(self, x, generator):
        return -(x @ torch.tensor(self.P) * x).sum(-1)

    def prior(self, x):
        return torch.cat([torch.zeros_like(x), torch.ones_like(x)], -1)

    def q(self, x, a, h):
        """Q_h, by Riccati's recursion."""
        A, B, P, identity = self.A, self.B, self.P, np.eye(len(self.A))
        for _ in range(h - 1):
            P = self.gamma * P
            P = identity + A.T @ (P - P @ B @ np.linalg.solve(identity / 4 + B.T @ P @ B, B.T @ P)) @ A
        following, rewards, _ = self.step(x, a, None)
        return rewards - self.gamma * (following @ torch.tensor(P) * following).sum(-1)


@pytest.mark.parametrize("differentiable", [True, False])
@pytest.mark.parametrize("h", [2, 3, 4])
@pytest.mark.parametrize("size", [1, 3, 6])
def test_continuous_lookahead_finds_nine_tenths_of_the_gain(size, h, differentiable):
    task, generator = Quadratic(size, differentiable), torch.Generator().manual_seed(0)
    x = 0.3 * torch.randn(200, size, dtype=torch.float64, generator=generator)
    a = 0.3 * torch.randn(200, size, generator=generator)
    found = GradientLookahead(task, task, Gaussian(size, 0.25), task.gamma, h, 3, ASCENT)(
        x, a, generator
    ).deep
    plain, true = task.q(x, a, 1), task.q(x, a, h)
    assert (found <= true + 1e-5).all() and (found >= plain - 1e-5).all()
    assert (found - plain).sum() / (true - plain).sum() > 0.9


def test_slopes_are_those_of_q_h():
    task, generator = Quadratic(3, True), torch.Generator().manual_seed(0)
    x = 0.3 * torch.randn(50, 3, dtype=torch.float64, generator=generator)
    a = (0.3 * torch.randn(50, 3, generator=generator)).requires_grad_()
    search = GradientLookahead(task, task, Gaussian(3, 0.25), task.gamma, 3, 30, ASCENT)
    (true,) = torch.autograd.grad(task.q(x, a, 3).sum(), a)
    assert (search(x, a.detach(), generator).slopes - true).norm() < 0.1 * true.norm()


class Windy(Model):
    """The first of three options pays 1, and wind blows the state about. A state's value is its position."""

    deterministic = False

    def step(self, x, a, generator):
        wind = 100 * torch.randn(x.shape, generator=generator)
        return Transition(x + wind, a[:, 0], torch.ones(len(x)))

    def __call__(self, x, generator):
        return x[:, 0]

    def prior(self, x):
        return torch.tensor([0.2, 0.3, 0.5]).log().expand(len(x), -1)


def test_the_options_at_a_state_meet_the_same_chance():
    states, options = torch.arange(1000.0).repeat_interleave(3)[:, None], torch.eye(3).repeat(1000, 1)
    search = GradientLookahead(Windy(), Windy(), Factored((3,), 0, 0.1), 0.9, 3, 1, ASCENT)
    q = search(states, options, torch.Generator().manual_seed(0)).deep.view(-1, 3)
    assert torch.allclose(q - q[:, 2:], torch.tensor([1.0, 0, 0]), atol=1e-3)
    assert (q[:, 2] - 0.9**3 * states[::3, 0]).std() == pytest.approx(0.9**3 * 100 * 3**0.5, rel=0.1)
