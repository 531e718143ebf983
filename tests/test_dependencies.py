"""Our code under what its dependencies do on other systems, or in their older versions."""

import os
import sys
from types import SimpleNamespace

import numpy as np
import onnx
import onnxruntime
import pytest
from toys import tiny

from deep_hpmd.config import files
from deep_hpmd.durable import make_durable
from deep_hpmd.envs import copies
from deep_hpmd.errors import UserError


def test_on_macos_the_drives_cache_is_flushed_too(monkeypatch):
    calls = []
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(os, "fsync", calls.append)
    monkeypatch.setitem(
        sys.modules, "fcntl", SimpleNamespace(F_FULLFSYNC=51, fcntl=lambda *x: calls.append(x))
    )
    make_durable(7)
    assert calls == [7, (7, 51)]


def test_no_more_copies_are_waited_for_at_once_than_windows_allows(monkeypatch):
    class Pipe:
        send, recv = id, lambda self: "a step"

    workers, sizes = object.__new__(copies.Workers), []
    workers._pipes, workers._busy = [Pipe() for _ in range(70)], {}
    monkeypatch.setattr(copies, "MOST_WAITED", 63)
    monkeypatch.setattr(copies, "wait", lambda pipes: sizes.append(len(pipes)) or pipes)
    assert (len(dict(workers(None, dict.fromkeys(range(70))))), sizes) == (70, [63, 7])


def test_too_many_values_never_reach_the_slow_yaml_parser(monkeypatch):
    monkeypatch.setattr(files, "_LOADER", None)
    with pytest.raises(UserError, match="more than 100,000 values"):
        files.parse_yaml("h: [" + "1," * 400_000 + "1]")


def test_onnx_has_no_float64_which_older_runtimes_lack_for_a_cosine():
    run = tiny("CartPole-v1", steps=20, critic="linear", features="fourier", **{"policy.window": 1})
    run.policy.export("policy.onnx")
    graph = onnx.shape_inference.infer_shapes(onnx.load("policy.onnx"), strict_mode=True).graph
    types = {x.type.tensor_type.elem_type for x in graph.value_info} | {
        x.data_type for x in graph.initializer
    }
    assert onnx.TensorProto.FLOAT in types and onnx.TensorProto.DOUBLE not in types
    seen = np.random.default_rng(0).normal(0, 0.2, (99, 4)).astype(np.float32)
    (found,) = onnxruntime.InferenceSession("policy.onnx").run(None, {"observations": seen})
    assert found.tolist() == run.policy.predict(seen, deterministic=True)[0].tolist() and len(set(found)) > 1
