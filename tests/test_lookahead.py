"""Each lookahead against Q_h from a hand calculation or from plain NumPy."""

import gymnasium
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from toys import Corridor, Gamble, Script, tiny

from deep_hpmd import TabularMDP
from deep_hpmd.core.distributions import Categorical, Gaussian
from deep_hpmd.envs.finite import finite_mdp
from deep_hpmd.lookahead.beam import BeamLookahead
from deep_hpmd.lookahead.exact import ExactLookahead
from deep_hpmd.lookahead.mcts import MctsLookahead
from deep_hpmd.lookahead.monte_carlo import MonteCarloLookahead
from deep_hpmd.lookahead.tree import Tree
from deep_hpmd.models.base import Model, Outcomes, Transition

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
        "mcts": MctsLookahead(tree, budget),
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


@pytest.mark.parametrize("search", [BeamLookahead, MctsLookahead])
def test_continuous_search_takes_the_best_candidate(search):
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
    lookahead = search(Tree(Line(), Leaf(), Gaussian(1, 0.25), 0.5, 3, 1, 41, batch=4096), 50)
    q = lookahead(torch.zeros(2, 1), torch.tensor([[-1.0], [0.5]]), torch.Generator().manual_seed(0))
    assert q.shallow.tolist() == [-1, 0.5]
    assert q.deep.tolist() == pytest.approx([-1 + 0 / 2 + 1 / 4, 0.5 + 1.5 / 2 + 2.5 / 4])
