import json

import numpy as np
import pytest
import torch
from gymnasium import spaces as gs
from gymnasium.vector.utils import concatenate, create_empty_array
from hypothesis import given
from hypothesis import strategies as st

from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.errors import UserError

shapes = st.lists(st.integers(1, 3), max_size=3).map(tuple)
discretes = st.builds(gs.Discrete, st.integers(1, 4), start=st.integers(-3, 3))
multis = st.lists(st.integers(1, 3), min_size=1, max_size=2).map(
    lambda sizes: gs.MultiDiscrete(sizes, start=[-1] * len(sizes))
)
choices = discretes | multis | st.builds(gs.MultiBinary, st.integers(1, 3))
floats = st.sampled_from([np.float16, np.float32, np.float64])
bounded = st.builds(gs.Box, st.sampled_from([-2.0, 0.25]), st.sampled_from([0.5, 7.0]), shapes, floats)
leaves = st.one_of(
    choices,
    bounded,
    st.builds(gs.Box, st.just(-np.inf), st.just(np.inf), shapes, floats),
    st.builds(gs.Box, st.just(0), st.just(1), shapes, st.sampled_from([bool, np.uint8, np.int64])),
    st.builds(gs.Box, st.just(0), st.just(255), st.sampled_from([(6, 5, 3), (2, 6, 6)]), st.just(np.uint8)),
)


def nested(parts, most):
    def grow(inner):
        lists = st.lists(inner, min_size=1, max_size=3)
        return lists.map(gs.Tuple) | lists.map(lambda x: gs.Dict(list(zip("zba", x, strict=False))))

    return st.recursive(parts, grow, max_leaves=most)


def codec_of(observations=None, actions=None):
    default = gs.Discrete(2)
    return Codec(*(default if space is None else space for space in (observations, actions)), False)


def reloaded(codec):
    return Codec.from_json(json.loads(json.dumps(codec.to_json(), allow_nan=False)))


@given(nested(leaves, 5), st.integers(1, 3))
def test_every_form_of_a_batch_gives_the_same_rows(space, size):
    space.seed(0)
    codec, batch = codec_of(space), [space.sample() for _ in range(size)]
    rows = torch.from_numpy(np.stack([codec.row(observation) for observation in batch]))
    assert rows.shape == (size, codec.spec.width) and rows.dtype == codec.spec.dtype
    assert reloaded(codec).spec == codec.spec
    for form in (batch, concatenate(space, batch, create_empty_array(space, size))):
        encoded, batched = reloaded(codec).encode(form)
        assert batched and torch.equal(encoded, rows)
    one, batched = codec.encode(batch[0])
    assert not batched and torch.equal(one, rows[:1])
    columns = rows[:, codec.spec.pixels :].numpy()
    assert (columns >= codec.spec.low).all() and (columns <= codec.spec.high).all()


@given(nested(choices, 2))
def test_indices_are_the_discrete_actions_one_to_one(space):
    codec = reloaded(codec_of(actions=space))
    actions = [codec.decode(index) for index in torch.arange(codec.spec.actions)]
    assert all(map(space.contains, actions))
    flat = {gs.flatten(space, action).tobytes() for action in actions}
    space.seed(0)
    assert len(flat) == len(actions) and all(
        gs.flatten(space, space.sample()).tobytes() in flat for _ in range(9)
    )


@given(nested(bounded, 3), st.floats(-3, 3))
def test_continuous_actions_stay_in_their_space(space, value):
    codec = reloaded(codec_of(actions=space))
    assert space.contains(codec.decode(torch.full((codec.spec.actions,), value)))


def test_a_box_is_used_from_end_to_end():
    codec = codec_of(actions=gs.Box(np.array([2.0, -1]), np.array([4.0, 0]), dtype=np.float64))
    assert codec.actions(torch.tensor([[-1.0, 1], [1, -1], [0, 0]])).tolist() == [[2, 0], [4, -1], [3, -0.5]]
    with pytest.raises(FloatingPointError):
        codec.decode(np.array([np.nan, 0]))


def test_offsets_are_honoured():
    codec = codec_of(gs.Discrete(19, start=2), gs.Discrete(3, start=-1))
    assert codec.encode([2, 20])[0].tolist() == [[0], [18]] and codec.spec.categories == (19,)
    assert codec.actions(np.arange(3)).tolist() == [-1, 0, 1] == [codec.decode(i) for i in range(3)]


def test_rows_are_copies():
    observation = np.zeros(2)
    codec = codec_of(gs.Box(-1, 1, (2,), np.float64))
    row, (rows, _) = codec.row(observation), codec.encode(observation)
    observation += 1
    assert not row.any() and not rows.any()


def test_a_list_can_be_one_tuple_or_a_batch():
    codec = codec_of(gs.Tuple([gs.Discrete(9)] * 2))
    assert codec.encode([1, 2])[0].tolist() == [[1, 2]]
    for batch in ([(1, 2), (3, 4)], np.array([[1, 2], [3, 4]]), (np.array([1, 3]), np.array([2, 4]))):
        assert codec.encode(batch)[0].tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("shape", "dtype", "axes", "image"),
    [
        ((8, 6, 3), np.uint8, (2, 0, 1), (3, 8, 6)),
        ((3, 8, 6), np.float32, (0, 1, 2), (3, 8, 6)),
        ((10, 10, 4), bool, (2, 0, 1), (4, 10, 10)),
        ((8, 8, 12), bool, (2, 0, 1), (12, 8, 8)),
        ((12, 8, 8), bool, (0, 1, 2), (12, 8, 8)),
        ((7, 9), np.uint8, (0, 1), (1, 7, 9)),
        ((4, 6, 6, 3), np.uint8, (0, 3, 1, 2), (12, 6, 6)),
        ((7, 9), np.float32, (0, 1), None),
        ((2, 3, 2), np.uint8, (0, 1, 2), None),
    ],
)
def test_images_come_first_with_channels_first(shape, dtype, axes, image):
    space = gs.Box(0, 1, shape, dtype, seed=0)
    codec, pixels = codec_of(gs.Dict(a=gs.Discrete(3), b=space)), space.sample()
    assert codec.spec.image == image and codec.spec.fits_bytes == (dtype != np.float32)
    flat = pixels.transpose(axes).ravel().tolist()
    assert codec.row({"a": 2, "b": pixels}).tolist() == ([*flat, 2] if image else [2, *flat])


@pytest.mark.parametrize(
    ("space", "observation", "message"),
    [
        (gs.Discrete(3, start=2), 1, "out of range"),
        (gs.Discrete(3), 3, "out of range"),
        (gs.Discrete(3), 0.5, "out of range"),
        (gs.Discrete(3), "left", "not an array"),
        (gs.Box(0, 1, (2,)), np.zeros(3), "shape"),
        (gs.Box(0, 1, (2,)), [[0, 0], [0]], "not an array"),
        (gs.Dict(a=gs.Box(0, 1, (1,))), {"a": [np.inf]}, r"observation\['a'\] holds NaN"),
        (gs.Dict(a=gs.Discrete(2)), {"b": 0}, "missing"),
        (gs.Box(0, 255, (5, 5), np.uint8), np.full((5, 5), 0.5), "whole numbers"),
    ],
)
def test_bad_observations_are_refused(space, observation, message):
    with pytest.raises(UserError, match=message):
        codec_of(space).encode(observation)


@pytest.mark.parametrize(
    ("observations", "actions", "message"),
    [
        (gs.Text(4), None, "Text"),
        (gs.Dict(a=gs.Sequence(gs.Discrete(2))), None, "Sequence"),
        (gs.Graph(gs.Discrete(2), None), None, "Graph"),
        (None, gs.Box(-np.inf, np.inf, (1,)), "unbounded"),
        (None, gs.MultiDiscrete([4000, 97]), "4,097 options"),
    ],
)
def test_bad_spaces_are_refused(observations, actions, message):
    with pytest.raises(UserError, match=message):
        codec_of(observations, actions)


def test_masks_may_be_joint_or_for_each_dimension():
    codec, parts = codec_of(actions=gs.MultiDiscrete([2, 3])), (np.array([0, 1]), np.array([1, 0, 1]))
    joint = [False, False, False, True, False, True]
    for mask in (joint, parts, np.concatenate(parts)):
        assert codec.legal(mask).tolist() == [joint]
        assert codec.legal([mask, mask]).tolist() == [joint, joint]
    assert codec.actions(np.flatnonzero(joint)).tolist() == [[1, 0], [1, 2]]
    with pytest.raises(UserError, match="6 actions"):
        codec.legal([1, 1, 1, 1])
