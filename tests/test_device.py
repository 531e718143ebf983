"""Every tensor follows the device. The tests pretend that part of the CPU is one, with a GPU's rules."""

import pytest
import torch
from test_feedback import LIVE, PI, SPACES, Lag, drive
from test_learning import CUES
from test_masks import Shown
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves
from toys import Corridor, Cue, Fall, tiny

import deep_hpmd
from deep_hpmd.hpmd import streams
from deep_hpmd.training import opening

FAR = torch.device("cpu:1")
INDEXING = ("__getitem__", "__setitem__")


def is_far(tensor):
    return vars(tensor).get("far", False)


class FarGenerator(torch.Generator):
    device = FAR


class Pretending(TorchFunctionMode):
    """Tracks which tensors would be on FAR, and refuses to mix them with others or hand them to NumPy."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, function.__name__
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
        far = any(map(is_far, tensors))
        if far and name == "__get__" and function.__self__.__name__ in ("device", "is_cpu"):
            return FAR if function.__self__.__name__ == "device" else False
        assert not (far and name in ("numpy", "__array__")) or kwargs.get("force"), "NumPy got a far tensor"
        places = [
            x for x in (kwargs.get("device"), *args[1:] * (name == "to")) if isinstance(x, str | torch.device)
        ]
        if places or name == "cpu":
            far = places == [FAR]
        elif name in ("to", "copy_"):
            far = is_far(tensors[-1] if name == "to" else tensors[0])
        elif name == "__setitem__" and isinstance(args[1], int | slice):  # a copy, which may cross devices
            far = is_far(args[0])
        elif far:
            near = [x for x in tensors if not is_far(x) and x.dim()]
            indices = name in INDEXING and is_far(args[0]) and not any(x.is_floating_point() for x in near)
            assert not near or indices, f"{name} mixes devices"
        if generator := kwargs.get("generator"):
            assert isinstance(generator, FarGenerator) == far, f"{name} draws on another device"
        result = function(*args, **kwargs)
        if name in ("to", "cpu", "as_tensor") and any(result is x and is_far(x) != far for x in tensors):
            result = result.clone()
        for x in tree_leaves(result):
            if isinstance(x, Tensor):
                x.far = far
        return result


@pytest.fixture
def pretending(monkeypatch):
    monkeypatch.setattr(opening, "find_device", lambda name: FAR)
    monkeypatch.setattr(
        streams, "Generator", lambda device: (FarGenerator if device == FAR else torch.Generator)()
    )
    with Pretending():
        yield


def test_the_pretence_catches_what_a_gpu_would(pretending):
    far = torch.zeros(2, device=FAR)
    for fault in (lambda: far + torch.ones(2), far.numpy, lambda: torch.ones(3)[far.long()]):
        with pytest.raises(AssertionError):
            fault()
    assert (far + torch.ones(2).to(far.device)).cpu().numpy().tolist() == [1, 1]


def test_auto_takes_no_untested_device(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert opening.find_device("auto") == torch.device("cpu")


SMALL_SEA = {"env.kwargs.size": 3}


@pytest.mark.parametrize(
    ("env", "settings"),
    [
        ("CartPole-v1", {}),
        ("CartPole-v1", {"critic": "linear", "sampler": "design", "mirror": "euclidean", "env.copies": 2}),
        ("CartPole-v1", {"model": "simulator", "lookahead": "mcts", "sampler": "design"}),
        ("CartPole-v1", {"method": "linear"}),
        ("Pendulum-v1", {"lookahead": "mcts"}),
        ("Pendulum-v1", {"policy": "distilled"}),
        ("FrozenLake-v1", {"model.outcomes": 2}),
        ("Blackjack-v1", {"method": "mcts"}),
        (lambda: Corridor(masked=True), {}),
        (Shown, {}),
        (lambda: Cue(*CUES["channels last"]), {}),
        (Fall, {"model.encoder": "identity"}),
        ("deep_sea", {"method": "exact"} | SMALL_SEA),
        ("deep_sea", {"method": "monte_carlo", "env.kwargs.stochastic": True} | SMALL_SEA),
        ("deep_sea", {"method": "linear", "features": "fourier", "leaf": "fitted"} | SMALL_SEA),
        ("linear_mdp", {"method": "linear", "env.kwargs.states": 12, "env.kwargs.dim": 3}),
    ],
)
def test_a_run_trains_evaluates_and_resumes_on_the_device(env, settings, pretending):
    budget, size = ("steps", 20) if settings.get("method", "deep") in ("deep", "mcts") else ("iterations", 2)
    run = tiny(env, **settings | {budget: size, "evaluation.episodes": 1, "evaluation.max_steps": 5})
    run = deep_hpmd.train(None if isinstance(env, str) else env, resume=run.dir, **{budget: 3 * size // 2})
    assert run.policy.iteration == 3


def test_linear_feedback_takes_over_on_the_device(pretending):
    with deep_hpmd.Agent(*SPACES, controller=PI(), **LIVE | {"replay.controller_steps": 60}) as agent:
        assert drive(agent, Lag(), 110)[-1].acting == "policy"
    assert "feedback/price" in agent.run.history[-1]
