"""Terms of the equations that a run could lose and still learn, each against a value worked by hand."""

import math

import numpy as np
import pytest
import torch
from toys import Script, small, tiny

from deep_hpmd import TabularMDP
from deep_hpmd.hpmd.distributions import Gaussian
from deep_hpmd.hpmd.mirror import KL, kl_step, regret
from deep_hpmd.hpmd.stepsize import Scheduled
from deep_hpmd.hpmd.update import Update


def test_the_kl_step_fades_the_old_policy_by_beta():
    pi, q = torch.tensor([[0.9, 0.1]]).double(), torch.tensor([[0.0, math.log(2)]]).double()
    new = kl_step(pi.log(), regret(q), torch.tensor(0.0), beta=0.5).exp()
    assert new[0].tolist() == pytest.approx([3 / 5, 2 / 5])  # 0.9^0.5 : 0.1^0.5 is 3 : 1, and Q doubles the 1


def test_a_gaussian_fades_to_the_initial_policy_by_beta():
    update, log_eta = Update(Gaussian(1, 0.01), KL, Scheduled(1.0), beta=0.25), torch.tensor(0.0)
    start, scores = update.initial(torch.zeros(1, 1), None), torch.tensor([[4.0, 8.0]]).double()
    twice = update.step(1, update.step(0, start, scores, None, log_eta), 0 * scores, None, log_eta)
    assert (twice - start)[0].tolist() == pytest.approx([1, 2])


def test_exact_lookahead_counts_on_no_illegal_action():
    mdp = TabularMDP(np.ones((1, 2, 1)), [[1.0, 100.0]], legal=[[True, False]])
    assert tiny(mdp, method="exact", iterations=1, gamma=0.5, h=3).policy.q_values(0, 0) == pytest.approx(2)


def test_lambda_returns_keep_the_true_value():
    settings = {"model": "simulator", "h": 1, "steps": 300, "leaf.trace": 0.5, "leaf.horizon": 2}
    q = small(Script([0, 0, 1, 0, 4], terminates=True), gamma=0.5, **settings).policy.q_values(
        np.arange(5), 0
    )
    assert q == pytest.approx([0.5, 1, 2, 2, 4], abs=0.2)
