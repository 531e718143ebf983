"""Folders that the first release wrote. `expected.json` holds what that release answered from them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from toys import Corridor, Fall, Glow

import deep_hpmd

FIXTURES = Path(__file__).parent / "fixtures" / "format_1"
EXPECTED = json.loads((FIXTURES / "expected.json").read_text())
OBJECTS = {"board": Fall, "image": Glow, "masked": lambda: Corridor(masked=True)}


def assert_answers_as_released(run, kind):
    expected = EXPECTED[kind]
    seen = expected["observations"]
    questions = {
        "probabilities": lambda policy: [policy.probabilities(x) for x in seen],
        "q_values": lambda policy: [policy.q_values(x) for x in seen],
        "actions": lambda policy: [policy.predict(x, deterministic=True)[0] for x in seen],
        "natural": lambda policy: policy._policy(policy.task.codec.encode(seen)[0], None).tolist(),
    }
    asked = questions.keys() & expected.keys()
    assert len(asked) == 2
    for name in asked:
        found = [questions[name](run.policy.at(k)) for k in range(name == "q_values", 4)]
        assert np.array(found) == pytest.approx(np.array(expected[name]), rel=1e-5, abs=1e-5), name


@pytest.mark.parametrize("kind", EXPECTED)
def test_every_policy_is_the_same_before_and_after_resuming(kind):
    run = deep_hpmd.load(shutil.copytree(FIXTURES / kind, "run"))
    assert_answers_as_released(run, kind)
    resumed = deep_hpmd.train(OBJECTS.get(kind), resume="run", **EXPECTED[kind]["larger_budget"])
    assert resumed.history[:4] == run.history and resumed.policy.iteration > 3
    assert_answers_as_released(resumed, kind)
