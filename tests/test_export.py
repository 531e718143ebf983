"""Exported policies act as `predict` does, in a process that cannot import this package."""

import json
import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import gymnasium
import numpy as np
import onnx
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete, Tuple
from gymnasium.vector.utils import concatenate, create_empty_array
from torch.utils._pytree import tree_map
from toys import Aim, Corridor, Cue, tiny

import deep_hpmd
from deep_hpmd.cli import main
from deep_hpmd.data.logs.nests import leaves
from deep_hpmd.errors import UserError

ELSEWHERE = """
import sys, torch
sys.modules["deep_hpmd"] = sys.modules["gymnasium"] = None
for name, batches in torch.load("inputs.pt").items():
    policy = torch.export.load(f"{name}.pt2").module()
    torch.save([policy(*batch) for batch in batches], f"{name}.pt")
"""


def nested():
    image = Box(0, 255, (6, 6, 2), np.uint8)
    seen = Dict(at=Tuple([Discrete(3, start=2), Box(-1, 1, (2,))]), image=image, seed=0)
    actions = Dict(gear=Discrete(2, start=-1), keys=MultiDiscrete([2, 3]))
    env = Cue(seen, actions, [seen.sample() for _ in range(8)], None)
    env.step = lambda action: (env.cues[0], float(action["keys"][1] == env.shown % 3), True, False, {})
    return env


CASES = {
    "continuous": (Aim, {"steps": 20}),
    "masked": (lambda: Corridor(masked=True), {"steps": 40, "policy": "distilled"}),
    "nested": (
        nested,
        {
            "steps": 100,
            "sampler.states": 32,
            "critic.updates": 20,
            "critic.rate": 0.01,
            "model.updates": 30,
            "model.rate": 0.01,
        },
    ),
    "linear": (
        lambda: gymnasium.make("CartPole-v1"),
        {"steps": 20, "critic": "linear", "mirror": "euclidean"},
    ),
    "hashed": (lambda: gymnasium.make("Blackjack-v1"), {"method": "mcts", "steps": 30}),
    "stored_masks": (lambda: gymnasium.make("Taxi-v4"), {"method": "exact", "iterations": 2}),
}


def tensors(space, values):
    return tree_map(torch.from_numpy, concatenate(space, values, create_empty_array(space, len(values))))


def test_exports_act_as_predict_does():
    inputs, expected = {}, {}
    for name, (make, settings) in CASES.items():
        env, policy = make(), tiny(make, **settings).policy
        policy.export(f"{name}.pt2")
        env.observation_space.seed(0)
        inputs[name], expected[name] = [], []
        for size in (1, 200):
            seen = [env.observation_space.sample() for _ in range(size)]
            masks = [torch.arange(size)[:, None] % 3 != torch.arange(3)] if name == "masked" else []
            actions, _ = policy.predict(seen, deterministic=True, action_masks=masks[0] if masks else None)
            inputs[name].append((tensors(env.observation_space, seen), *masks))
            expected[name].append(tensors(env.action_space, list(actions)))
        assert len(set(map(str, actions))) > 1, f"{name} would pass with a constant policy"
    torch.save(inputs, "inputs.pt")
    subprocess.run([sys.executable, "-c", ELSEWHERE], check=True)
    for name, actions in expected.items():
        torch.testing.assert_close(torch.load(f"{name}.pt"), actions, atol=1e-5, rtol=0)


WITHOUT_TORCH = """
import pickle, sys, onnxruntime
sys.modules["torch"] = sys.modules["deep_hpmd"] = None
for name, batches in pickle.load(open("inputs.pickle", "rb")).items():
    session = onnxruntime.InferenceSession(f"{name}.onnx")
    names = [output.name for output in session.get_outputs()]
    pickle.dump([dict(zip(names, session.run(None, x))) for x in batches], open(f"{name}.pickle", "wb"))
"""


def test_onnx_acts_as_predict_does_without_torch():
    inputs, expected = {}, {}
    for name in ("masked", "nested"):  # test_docs.py has continuous actions and a cloned pi_0
        make, settings = CASES[name]
        env, run = make(), tiny(make, **settings)
        assert main(["export", str(run.dir), "--out", f"{name}.onnx"]) == 0
        env.observation_space.seed(0)
        inputs[name], expected[name] = [], []
        for size in (1, 200):
            seen = [env.observation_space.sample() for _ in range(size)]
            masks = {"action_masks": np.arange(size)[:, None] % 3 != np.arange(3)} if name == "masked" else {}
            actions, _ = run.policy.predict(seen, deterministic=True, **masks)
            inputs[name].append(named("observations", env.observation_space, seen) | masks)
            expected[name].append(named("actions", env.action_space, list(actions)))
        assert len(set(map(str, actions))) > 1, f"{name} would pass with a constant policy"
    Path("inputs.pickle").write_bytes(pickle.dumps(inputs))
    subprocess.run([sys.executable, "-c", WITHOUT_TORCH], check=True)
    for name, actions in expected.items():
        found = pickle.loads(Path(f"{name}.pickle").read_bytes())
        torch.testing.assert_close(found, actions, atol=1e-4, rtol=0)


def named(name, space, values):
    return {key: x.numpy() for key, x in leaves(name, tensors(space, values))}


def test_the_command_exports_the_iteration_asked_for():
    run = tiny("gridworld", method="exact", iterations=8, **{"env.kwargs.size": 3})
    assert main(["export", str(run.dir), "--iteration", "0", "--out", "new/first.pt2"]) == 0
    assert run.policy.predict(range(9), deterministic=True)[0].any()
    assert torch.export.load("new/first.pt2").module()(torch.arange(9)).tolist() == [0] * 9


def test_a_feature_function_is_refused(tmp_path, capsys):
    run = tiny("gridworld", method="linear", iterations=1, features=lambda s: np.eye(64)[s][:, :2] + 1)
    with pytest.raises(UserError, match="feature function"):
        run.policy.export("policy.pt2")
    assert main(["export", str(run.dir), "--out", "policy.pt2"]) == 2
    assert "features from Python" in capsys.readouterr().err and not (tmp_path / "policy.pt2").exists()


@pytest.mark.parametrize("logged", [True, False])
def test_an_export_holds_the_quantities_names_and_no_path_of_the_machine(logged):
    if logged:
        rows = [f"{20 + i},{i % 3},0.{i % 9},-{i % 5}" for i in range(40)]
        Path("log.csv").write_text("\n".join(["temp,flow,valve,score", *rows]))
        names = {"observations": ["temp", "flow"], "actions": ["valve"]}
        run = tiny(None, data=names | {"path": "log.csv", "reward": "score"}, iterations=1)
    else:
        names = {
            "observations": ["at.0", "at.1.0", "at.1.1", "image"],
            "actions": ["gear", "keys.0", "keys.1"],
        }
        run = tiny(nested, steps=10)
    run.policy.export("policy.onnx")
    run.policy.export("policy.pt2")
    with zipfile.ZipFile("policy.pt2") as archive:
        data = Path("policy.onnx").read_bytes() + b"".join(map(archive.read, archive.namelist()))
    for folder in (Path(deep_hpmd.__file__).parent, Path(torch.__file__).parent, Path.cwd()):
        assert data.count(os.fsencode(folder)) == 0
    torch.export.load("policy.pt2", extra_files=(extra := dict.fromkeys(names, "")))
    for texts in (extra, {entry.key: entry.value for entry in onnx.load("policy.onnx").metadata_props}):
        assert {key: json.loads(texts[key]) for key in names} == names
