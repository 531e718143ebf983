import errno
import json
import math
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from deep_hpmd.config.schema import Config
from deep_hpmd.errors import Interrupted, UserError
from deep_hpmd.store.checkpoint import pack_tree, unpack_tree
from deep_hpmd.store.folder import PARTIAL, RunFolder
from deep_hpmd.store.reading import FORMAT_VERSION
from deep_hpmd.store.upgrade.folder import open_folder
from deep_hpmd.training import interrupt
from deep_hpmd.training.interrupt import deferred_signals


@pytest.fixture(autouse=True)
def event_files_in_order(monkeypatch):
    """Files of one second are told apart by a count, and TensorBoard would read the tenth too early."""
    monkeypatch.setattr("tensorboard.summary.writer.event_file_writer._global_uid._value", 1000)


def row(k):
    return {"iteration": k, "env_steps": 10 * k, "seconds": k / 2, "eta": None, "gap": 0.5**k, "loss/a": k}


def start(path="run", method="deep"):
    folder = RunFolder.create(path, "label")
    folder.write_task({"actions": 2})
    folder.write_arrays({"table": torch.eye(2)})
    folder.write_config(Config(method=method))
    return folder


def advance(folder, iterations):
    for k in iterations:
        if k:
            folder.write_critic(k - 1, {"theta": torch.tensor([k - 1])})
        folder.log(row(k))


def scalars(path):
    events = EventAccumulator(str(path)).Reload()
    return {tag: [(e.step, e.value) for e in events.Scalars(tag)] for tag in events.Tags()["scalars"]}


@pytest.fixture
def finished():
    with start() as folder:
        advance(folder, range(3))
        folder.save_checkpoint({"weights": torch.ones(100)}, 2, summary={"iterations": 2})
    return folder.path


def read_everything(path):
    with open_folder(path) as folder:
        stored = folder.arrays()["table"].tolist(), folder.critic(1)["theta"].item(), folder.checkpoint()[1]
        return folder.config(), folder.task(), folder.history(), folder.summary()["iterations"], *stored


def comparable(tree):
    match tree:
        case torch.Tensor():
            return "tensor", tree.dtype, tree.shape, tree.tolist()
        case dict():
            return "dict", [(key, comparable(value)) for key, value in tree.items()]
        case list() | tuple():
            return type(tree), [comparable(item) for item in tree]
    return repr(tree)


tensors = st.builds(
    lambda shape, dtype: (torch.arange(math.prod(shape)) / 3).reshape(shape).to(dtype).transpose(0, -1),
    st.lists(st.integers(0, 3), max_size=3),
    st.sampled_from([torch.float64, torch.float32, torch.bfloat16, torch.int64, torch.uint8, torch.bool]),
)
keys = st.integers() | st.text() | st.sampled_from(["tensor", "dict", "tree", "0", 0])
trees = st.recursive(
    tensors | st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner) | st.lists(inner).map(tuple) | st.dictionaries(keys, inner),
    max_leaves=12,
)


@given(trees)
def test_any_tree_comes_back_as_it_was(tree):
    twice = [tree, {"shared": tree}, -math.inf]
    assert comparable(unpack_tree(pack_tree(twice))) == comparable(twice)


def test_an_optimiser_goes_on_bit_for_bit():
    def step(weights, optimiser):
        weights.grad = weights.detach().sin()
        optimiser.step()

    weights = torch.ones(3, requires_grad=True)
    optimiser = torch.optim.Adam([weights])
    step(weights, optimiser)
    copy, state = unpack_tree(pack_tree((weights, optimiser.state_dict())))
    restored = torch.optim.Adam([copy], lr=1.0)
    restored.load_state_dict(state)
    step(weights, optimiser)
    step(copy, restored)
    assert torch.equal(weights, copy)


def test_a_moved_folder_reads_the_same(finished):
    task = {"actions": 2, "format_version": FORMAT_VERSION}
    expected = Config(), task, [row(k) for k in range(3)], 2, [[1, 0], [0, 1]], 1, 2
    assert read_everything(finished.rename("à l'été [h=3]")) == expected


def test_the_summary_records_versions(finished):
    summary = json.loads((finished / "summary.json").read_text())
    assert summary["format_version"] == FORMAT_VERSION
    assert torch.__version__.startswith(summary["versions"]["torch"])


def test_runs_of_the_same_second_get_their_own_folders(monkeypatch):
    monkeypatch.setattr(time, "strftime", lambda _: "now_")
    with RunFolder.create(None, "a:b/c") as first, RunFolder.create(None, "a:b/c") as second:
        assert first.path != second.path
        assert first.path.parent == second.path.parent == Path("runs").resolve()


def test_a_run_is_never_overwritten(finished):
    with pytest.raises(UserError, match="already holds a run"):
        RunFolder.create(finished, "label")
    with open_folder(finished, write=True) as folder:
        assert len(folder.history()) == 3


def test_folders_that_cannot_serve_are_refused():
    Path("file").touch()
    with pytest.raises(UserError, match="Cannot write"):
        RunFolder.create("file/run", "label")
    with pytest.raises(UserError, match="holds no run"):
        open_folder("absent", write=True)
    assert os.listdir() == ["file"]


def test_a_live_writer_blocks_other_writers_and_a_dead_one_does_not(finished):
    hold = "import filelock, sys; lock = filelock.FileLock(sys.argv[1]); lock.acquire(); print(); input()"
    command = [sys.executable, "-u", "-c", hold, finished / ".lock"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(UserError, match="in use"):
            open_folder(finished, write=True)
        assert len(open_folder(finished).history()) == 3
        holder.kill()
    with open_folder(finished, write=True), pytest.raises(UserError, match="in use"):
        open_folder(finished, write=True)


@pytest.mark.skipif(sys.platform == "win32", reason="it has no flock")
@pytest.mark.filterwarnings("ignore:flock not supported")
def test_without_flock_a_stale_lock_is_named_and_a_requeued_job_takes_over_its_own(finished, monkeypatch):
    def flock(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr("fcntl.flock", flock)
    number, lock = errno.ENOLCK, finished / ".lock"
    with pytest.raises(UserError, match="file system that has locks"):
        open_folder(finished, write=True)
    number = errno.ENOSYS
    lock.unlink(missing_ok=True)
    monkeypatch.setenv("SLURM_JOB_ID", "41")
    open_folder(finished, write=True).close()
    lock.write_text("123\nnode7\n")  # as if it had died there
    for job, restarts in (("41", "0"), ("42", "1")):
        monkeypatch.setenv("SLURM_JOB_ID", job)
        monkeypatch.setenv("SLURM_RESTART_COUNT", restarts)
        with pytest.raises(UserError, match=r"(?s)process 123 on node7.*delete .*\.lock"):
            open_folder(finished, write=True)
    monkeypatch.setenv("SLURM_JOB_ID", "41")
    with open_folder(finished, write=True), pytest.raises(UserError, match="in use"):
        open_folder(finished, write=True)


@pytest.mark.parametrize("kept", [0, 0.5, 0.95])
def test_a_truncated_file_is_refused_by_name(finished, kept):
    files = [*finished.glob("*.json*"), *finished.glob("*.safetensors"), *finished.glob("critics/*1.*")]
    assert len(files) == 6
    for path in [*files, finished / "config.yaml"]:
        whole = path.read_bytes()
        path.write_bytes(whole[: int(kept * len(whole))])
        with pytest.raises(UserError, match=f"{path.name}.* truncated"):
            read_everything(finished)
        path.write_bytes(whole)


@pytest.mark.parametrize("name", ["task.json", "summary.json"])
def test_a_newer_format_is_refused_by_name(finished, name):
    (finished / name).write_text(json.dumps({"format_version": FORMAT_VERSION + 1}))
    with pytest.raises(UserError, match=f"{name} has format_version"):
        open_folder(finished)


@pytest.mark.parametrize(("method", "steps"), [("deep", [0, 10]), ("exact", [0, 1])])
def test_events_mirror_the_rows(method, steps):
    with start(method=method) as folder:
        advance(folder, range(2))
        events = scalars(folder.path)
    assert events["theory/gap"] == list(zip(steps, [1.0, 0.5], strict=True))
    assert events.pop("_main/gap") == events["theory/gap"]
    assert events.keys() == {"theory/gap", "loss/a", "run/iteration", "run/env_steps", "run/seconds"}


def test_the_last_row_takes_a_late_result_even_behind_a_checkpoint():
    with start() as folder:
        advance(folder, range(2))
        folder.save_checkpoint(None, 1)
        folder.amend(row(1), {"eval_return": 3.0})
        advance(folder, [2])
    assert open_folder("run").history() == [row(0), row(1) | {"eval_return": 3.0}, row(2)]
    assert scalars("run")["eval/return"] == [(10, 3.0)] and len(scalars("run")["loss/a"]) == 3


def test_a_nan_is_not_logged():
    with start() as folder:
        with pytest.raises(UserError, match="`loss/a` is nan"):
            folder.log({**row(0), "loss/a": math.nan})
        assert folder.history() == []


@pytest.mark.parametrize("saved_at", [None, 2])
def test_rewinding_after_a_kill_gives_the_run_left_alone(saved_at):
    with start("alone") as alone, start("killed") as killed:
        advance(alone, range(4))
        advance(killed, range(3))
        if saved_at:
            killed.save_checkpoint("state", saved_at)
        advance(killed, range(3, 6))
        (killed.path / "summary.json").write_text(json.dumps({"format_version": FORMAT_VERSION}))
    with (killed.path / "metrics.jsonl").open("a") as file:
        file.write('{"iteration": 6, "env_')
    (killed.path / PARTIAL).write_text("half a checkpoint")

    with open_folder("killed", write=True) as resumed:
        assert resumed.checkpoint()[:2] == ("state", 2) if saved_at else resumed.checkpoint() is None
        resumed.rewind(saved_at)
        assert resumed.summary() == {} and not (resumed.path / PARTIAL).exists()
        advance(resumed, range(3 if saved_at else 0, 4))
    assert resumed.history() == alone.history()
    assert scalars("killed") == scalars("alone")
    assert sorted(os.listdir("killed/critics")) == sorted(os.listdir("alone/critics"))


def test_dropped_critics_name_the_setting():
    with start() as folder:
        advance(folder, range(6))
        folder.drop_critics(before=1)
        folder.drop_critics(before=3)
        folder.save_checkpoint(None, 4)
        assert sorted(os.listdir("run/critics")) == ["000003.safetensors", "000004.safetensors"]
        with pytest.raises(UserError, match=r"checkpoint\.keep"):
            folder.critic(2)


def test_a_full_disk_spares_the_last_checkpoint(finished, monkeypatch):
    write_bytes = Path.write_bytes

    def write_half(path, data):
        write_bytes(path, data[: len(data) // 2])
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(Path, "write_bytes", write_half)
    with open_folder(finished, write=True) as folder:
        with pytest.raises(UserError, match="disk is full"):
            folder.save_checkpoint("later", 3)
        assert folder.checkpoint()[1] == 2
        assert not (finished / PARTIAL).exists()


def test_rows_and_critics_are_durable_before_the_checkpoint(monkeypatch):
    synced = []
    with start() as folder:
        advance(folder, range(2))
        monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
        folder.save_checkpoint(None, 1)
    before = synced[: synced.index(os.stat("run/checkpoint.safetensors").st_ino)]
    assert all(path.stat().st_ino in before for path in [Path("run/metrics.jsonl"), *Path("run").glob("*/*")])


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_the_first_signal_waits_and_a_later_ctrl_c_does_not(number):
    handler, threads = signal.getsignal(number), threading.active_count()
    with pytest.raises(Interrupted) as caught, start() as folder, deferred_signals() as signals:
        assert signals.received is None
        signal.raise_signal(number)
        signal.raise_signal(signal.SIGTERM)
        noted = signals.received
        signal.raise_signal(signal.SIGINT)
    assert noted == caught.value.signal == number
    assert f"resume={folder.path}" in caught.value.command
    assert (signal.getsignal(number), threading.active_count()) == (handler, threads)


def test_an_iteration_that_does_not_end_is_cut_short(monkeypatch):
    monkeypatch.setattr(interrupt, "GRACE_SECONDS", 0.01)
    with pytest.raises(Interrupted), deferred_signals():
        signal.raise_signal(signal.SIGTERM)
        time.sleep(60)


def test_other_threads_leave_signals_alone():
    def handler_inside():
        with deferred_signals():
            return signal.getsignal(signal.SIGINT)

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(handler_inside).result() is signal.getsignal(signal.SIGINT)


@pytest.mark.parametrize("damage", [0, 7])
def test_a_running_tensorboard_reads_on_after_resuming(damage):
    with start() as folder:
        advance(folder, range(3))
    (path,) = Path("run").glob("events.*")
    path.write_bytes(path.read_bytes()[: -damage or None])  # a kill tore the last event
    watching = EventAccumulator("run").Reload()
    with open_folder("run", write=True) as folder:
        folder.rewind(2)
        advance(folder, range(3, 5))
    steps = [0, 10, 20, 30, 40]
    assert [step for step, _ in scalars("run")["loss/a"]] == steps
    assert [event.step for event in watching.Reload().Scalars("loss/a")] == steps


def test_a_file_that_a_reader_has_open_is_waited_for(monkeypatch):
    replace, refusals = Path.replace, [PermissionError(13, "in use")] * 3  # as on Windows

    def reluctant(source, target):
        if refusals:
            raise refusals.pop()
        return replace(source, target)

    with start() as folder:
        advance(folder, range(2))
        monkeypatch.setattr(Path, "replace", reluctant)
        folder.save_checkpoint("newer", 1)
        assert folder.checkpoint().state == "newer" and not refusals
