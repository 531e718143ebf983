"""One run over several processes. They meet through a file, and listen on loopback only."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import ranked
import torch

import deep_hpmd
from deep_hpmd.store.upgrade.folder import open_folder

TESTS = Path(__file__).parent
pytestmark = pytest.mark.filterwarnings("ignore:These settings have no effect")


def launch(count, *arguments):
    """The exit status, output and errors of each rank."""
    shared = {"WORLD_SIZE": str(count), "LOCAL_WORLD_SIZE": str(count)}
    shared |= {"DEEP_HPMD_RENDEZVOUS": Path("store").absolute().as_uri()}
    shared |= {"PYTHONPATH": os.pathsep.join(map(str, (TESTS.parent, TESTS)))}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    ranks = [
        subprocess.Popen([sys.executable, *arguments], env=os.environ | shared | {"RANK": str(i)}, **pipes)
        for i in range(count)
    ]
    try:
        printed = [rank.communicate(timeout=200) for rank in ranks]
        return [(rank.returncode, *texts) for rank, texts in zip(ranks, printed, strict=True)]
    finally:
        for rank in ranks:
            rank.kill()


def critics(folder):
    opened = open_folder(folder)
    return [opened.critic(k) for k in range(len(opened.history()) - 1)]


def test_two_ranks_give_the_run_that_one_does():
    begun = ranked.train("mcts", "begun", steps=5)
    (status, printed, errors), other = launch(2, TESTS / "ranked.py", begun.dir)
    assert (status, other) == (0, (0, "", "")), errors
    assert "In rank 1:" in printed
    alone = {name: ranked.train(name, "alone") for name in ranked.RUNS}
    shared = {name: deep_hpmd.load(Path("shared", name)) for name in ranked.RUNS}
    for name in ("mcts", "linear", "native"):
        torch.testing.assert_close(critics(shared[name].dir), critics(alone[name].dir), rtol=0, atol=0)
        assert shared[name].summary["simulator_steps"] == alone[name].summary["simulator_steps"] > 0
    torch.testing.assert_close(critics(begun.dir), critics(alone["mcts"].dir), rtol=0, atol=0)

    # The environment's own count: every call is reported once, and rank 1 made a fair part of them.
    first, second = (Path(rank).stat().st_size for rank in "01")
    summary = shared["mcts"].summary
    assert first + second == summary["simulator_steps"] + summary["env_steps"]
    assert second > first / 3

    for name in ("deep", "copies"):  # a search of half the pairs rounds otherwise
        seen, wanted = (np.sort(run[name].transitions().observations, 0) for run in (shared, alone))
        assert seen == pytest.approx(wanted, abs=1e-3)
        for key in ("critic/advantage", "lookahead/depth", "lookahead/targets"):
            assert shared[name].history[1][key] == pytest.approx(alone[name].history[1][key], rel=0.01)


@pytest.mark.parametrize(
    ("fault", "message"), [("dies", "Rank 1 died"), ("hangs", "Rank 1 has not answered for 2 s")]
)
def test_a_lost_rank_is_named_and_the_run_keeps_its_steps(fault, message):
    settings = [f"{key}={value}" for key, value in (ranked.MCTS | ranked.QUIET).items()]
    settings += ["env.id=ranked:Drift-v0", f"env.kwargs.fault={fault}", "steps=10", "run_dir=run"]
    (status, _, errors), other = launch(2, "-m", "deep_hpmd", "train", *settings, "rank_timeout=2")
    assert (status, message in errors) == (2, True), errors
    assert other[0] != 0
    run = deep_hpmd.train(resume="run")
    assert (run.summary["env_steps"], run.summary["iterations"]) == (10, 2)


def test_ranks_that_torchrun_restarts_meet_again_and_resume_their_run(monkeypatch):
    settings = [f"{key}={value}" for key, value in (ranked.MCTS | ranked.QUIET).items()]
    settings += ["env.id=ranked:Drift-v0", "env.kwargs.fault=dies", "steps=10"]
    for attempt, statuses in enumerate([[2, 9], [0, 0]]):
        monkeypatch.setenv("TORCHELASTIC_RESTART_COUNT", str(attempt))
        results = launch(2, "-m", "deep_hpmd", "train", *settings)
        assert [status for status, _, _ in results] == statuses, results
    (folder,) = Path("runs").iterdir()
    assert "resumes" in results[0][1] and deep_hpmd.load(folder).summary["env_steps"] == 10


JOINING = """
import os, pathlib
from deep_hpmd.parallel.ranks import join

before = dict(os.environ)
assert join().size == 2 and os.environ == before
own = {os.path.realpath(file).rpartition("[")[2][:-1] for file in pathlib.Path("/proc/self/fd").iterdir()}
rows = [line.split() for table in pathlib.Path("/proc/self/net").glob("tcp*") for line in table.open()]
print(*{row[1].partition(":")[0] for row in rows if row[9] in own})
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's table of sockets")
def test_ranks_of_one_machine_are_on_loopback_and_leave_the_variables_alone(monkeypatch):
    monkeypatch.delenv("GLOO_SOCKET_IFNAME", raising=False)
    (status, addresses, errors), _ = launch(2, "-c", JOINING)
    assert (status, addresses) == (0, "0100007F\n"), errors  # 127.0.0.1
