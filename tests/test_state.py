"""What a checkpoint holds is declared, and random numbers need no saving."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from toys import tiny

from deep_hpmd.errors import UserError
from deep_hpmd.hpmd.state import restore, snapshot
from deep_hpmd.hpmd.streams import Streams
from deep_hpmd.store.checkpoint import pack_tree, unpack_tree

CPU = torch.device("cpu")


def test_declared_lists_text_and_none_come_back():
    values = {"losses": [1.5, (2, "x")], "name": "a", "unset": None}
    stored = unpack_tree(pack_tree(snapshot(SimpleNamespace(saved=tuple(values), **values))))
    blank = SimpleNamespace(saved=tuple(values), losses=[], name="", unset=3)
    assert vars(restore(blank, stored, CPU)) == {"saved": tuple(values)} | values


@pytest.mark.parametrize("value", [np.ones(2), {1}, object(), [SimpleNamespace()]])
def test_a_value_that_cannot_be_saved_is_named(value):
    with pytest.raises(TypeError, match=r"state\.memory"):
        snapshot(SimpleNamespace(saved=("memory",), memory=value))


def test_your_own_parts_state_is_checked_before_any_step():
    class Flat:
        def estimate(self, states, actions, generator):
            return torch.zeros(len(states))

        def state_dict(self):
            return {"seen": np.ones(2)}

    with pytest.raises(UserError, match=r"Flat.state_dict\(\)\['seen'\]` is a ndarray"):
        tiny("CartPole-v1", steps=10, lookahead=Flat)


def test_a_stream_depends_on_its_seed_iteration_and_name_alone():
    def draw(seed, iteration, name, busy=False):
        streams = Streams(seed, CPU)
        for other in ("leaf", name) * busy:
            torch.rand(5, generator=streams[other])
        streams.begin(iteration)
        if busy:
            torch.rand(5, generator=streams["leaf"])
        return torch.rand((), generator=streams[name]).item()

    assert draw(0, 1, "critic") == draw(0, 1, "critic", busy=True)
    assert (
        len({draw(*key) for key in [(0, 1, "critic"), (1, 0, "critic"), (0, 2, "critic"), (0, 1, "model")]})
        == 4
    )
