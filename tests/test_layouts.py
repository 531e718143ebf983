"""Transition tables as other libraries lay them out, and tables too large to factorise."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from test_tabular import random_tables
from toys import tiny

from deep_hpmd import TabularMDP
from deep_hpmd.errors import UserError
from deep_hpmd.mdp import solve

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def objects(matrices):
    return np.fromiter(matrices, object)


FORMS = {  # from [S, A, S]
    "by state": lambda x: x,
    "by action": lambda x: x.swapaxes(0, 1),
    "nested lists": lambda x: x.swapaxes(0, 1).tolist(),
    "dense matrices": lambda x: tuple(x.swapaxes(0, 1)),
    "tensors": lambda x: list(torch.tensor(x).unbind(1)),
    "sparse matrices": lambda x: [sparse.lil_matrix(m) for m in x.swapaxes(0, 1)],
    "an array of them": lambda x: objects(map(sparse.csc_array, x.swapaxes(0, 1))),
    "one sparse matrix": lambda x: sparse.csr_matrix(x.reshape(-1, len(x))),
}


def assert_is(mdp, P, R):
    V = np.random.default_rng(0).normal(size=len(P))
    np.testing.assert_allclose(mdp.backup(torch.tensor(V), 0.7), R + 0.7 * P @ V, atol=1e-12)


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize(("S", "A"), [(5, 2), (2, 4), (3, 1)])
def test_every_layout_is_the_same_mdp_with_rewards_of_any_kind(form, S, A):
    (P, R), each = random_tables(S, S, A), np.random.default_rng(1).normal(size=(S, A, S))
    assert_is(TabularMDP(form(P), R), P, R)
    assert_is(TabularMDP(form(P), R[:, 0]), P, R[:, :1])
    assert_is(TabularMDP(form(P), form(each)), P, np.einsum("sat,sat->sa", P, each))


def test_with_as_many_actions_as_states_the_reading_is_said_and_can_be_chosen():
    P, R = random_tables(4, 3, 3)
    with pytest.warns(UserWarning, match=r"read as \[state, action, next state\].*layout='ASS'"):
        assert_is(TabularMDP(P, R), P, R)
    with pytest.warns(UserWarning, match=r"read as \[action, state, next state\].*layout='SAS'"):
        assert_is(TabularMDP(FORMS["dense matrices"](P), R), P, R)
    assert_is(TabularMDP(FORMS["sparse matrices"](P), R), P, R)
    assert_is(TabularMDP(list(P), R, layout="SAS"), P, R)
    np.savez("mdp.npz", transitions=P.swapaxes(0, 1), rewards=R)
    filed = tiny("mdp.npz", method="exact", iterations=1, **{"env.kwargs.layout": "ASS"})
    known = tiny(TabularMDP(P, R, layout="SAS"), method="exact", iterations=1)
    assert filed.policy.q_values(np.arange(3)).tolist() == known.policy.q_values(np.arange(3)).tolist()


@pytest.mark.parametrize(("layout", "words"), [("ASS", "which is not ASS"), ("SSA", "'SAS' or 'ASS'")])
def test_a_layout_that_cannot_be_is_refused(layout, words):
    with pytest.raises(UserError, match=words):
        TabularMDP(*random_tables(0), layout=layout)


def test_minus_infinity_forbids_as_in_quantecon():
    from quantecon.markov import DiscreteDP

    P, R = random_tables(2, 5, 3)
    R -= 20  # so that the 0 of an action that is never taken would win
    R[[0, 0, 3], [0, 2, 1]], P[0, 0], P[3, 1] = -np.inf, 0, 7  # their rows may hold anything
    truth = DiscreteDP(R, P, 0.6).solve()
    for rewards in (R, R[..., None].repeat(5, -1)):
        q = tiny(TabularMDP(P, rewards), method="exact", gamma=0.6, iterations=20).policy.q_values(
            np.arange(5)
        )
        assert q.max(1) == pytest.approx(truth.v) and q.argmax(1).tolist() == truth.sigma.tolist()
        assert (np.isneginf(q) == np.isneginf(R)).all()
    R[0, 1] = -np.inf
    with pytest.raises(UserError, match="State 0 has no legal action"):
        TabularMDP(P, R)


@given(
    seed=st.integers(0, 99),
    stray=st.sampled_from([0, 1e-200, 1e-6, 0.05, 0.5]),
    gamma=st.sampled_from([0.5, 0.99, 0.9999]),
    krylov=st.booleans(),
)
def test_a_table_with_long_jumps_is_solved_without_factorising_it(seed, stray, gamma, krylov):
    S, rng = 1500, np.random.default_rng(seed)
    P = sparse.csr_array((np.ones(2 * S), (np.arange(2 * S), rng.integers(S, size=2 * S))), (2 * S, S))
    V, pi = rng.normal(size=S), torch.tensor([1 - stray, stray], dtype=torch.float64).expand(S, 2)
    mdp = TabularMDP(P, V[:, None] - gamma * (P @ V).reshape(S, 2))  # every policy is worth V
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(solve, "spsolve")
        if not krylov and gamma < 0.999:  # as if it broke down
            patch.setattr(solve, "bicgstab", lambda _, residual, **options: (residual * np.nan, -10))
        np.testing.assert_allclose(mdp.evaluate(pi, gamma), V, atol=1e-12 / (1 - gamma))
