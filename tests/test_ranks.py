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
from deep_hpmd.cli import main
from deep_hpmd.parallel.ranks import Ranks
from deep_hpmd.store.upgrade.folder import open_folder

TESTS = Path(__file__).parent
pytestmark = pytest.mark.filterwarnings("ignore:These settings have no effect")


# The command, with less patience for a rank that is lost.
MAIN = """
import sys
from deep_hpmd import cli
from deep_hpmd.parallel import ranks

ranks.LINGERING_SECONDS, ranks.JOINING_SECONDS = 0.5, 60
sys.exit(cli.main())
"""


def launch(count, *arguments, restarts=()):
    """The exit status, output and errors of each rank. `restarts` are torchrun's counts for them."""
    shared = {"WORLD_SIZE": str(count), "LOCAL_WORLD_SIZE": str(count)}
    shared |= {"DEEP_HPMD_RENDEZVOUS": Path("store").absolute().as_uri()}
    shared |= {"PYTHONPATH": os.pathsep.join(map(str, (TESTS.parent, TESTS)))}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    own = [{"RANK": str(i)} for i in range(count)]
    for variables, restarted in zip(own, restarts, strict=False):
        variables["TORCHELASTIC_RESTART_COUNT"] = str(restarted)
    ranks = [
        subprocess.Popen([sys.executable, *arguments], env=os.environ | shared | x, **pipes) for x in own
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


COMMAND = ["-c", MAIN, "train", *(f"{key}={value}" for key, value in (ranked.MCTS | ranked.QUIET).items())]
COMMAND += ["env.id=ranked:Drift-v0", "steps=10"]


def test_a_rank_that_hangs_is_named_and_the_run_keeps_its_steps():
    (status, _, errors), other = launch(
        2, *COMMAND, "env.kwargs.fault=hangs", "run_dir=run", "rank_timeout=2"
    )
    assert (status, "Rank 1 has not answered for 2 s" in errors) == (2, True), errors
    assert other[0] != 0
    run = deep_hpmd.train(resume="run")
    assert (run.summary["env_steps"], run.summary["iterations"]) == (10, 2)


def test_ranks_that_torchrun_restarts_meet_again_and_resume_though_only_one_node_counted_it():
    (status, _, errors), other = launch(2, *COMMAND, "env.kwargs.fault=dies", restarts=[0, 0])
    assert (status, other[0], "Rank 1 died" in errors) == (2, 9, True), errors
    (status, printed, errors), other = launch(2, *COMMAND, "env.kwargs.fault=dies", restarts=[0, 1])
    assert (status, other[0], "resumes" in printed) == (0, 0, True), errors
    (folder,) = Path("runs").iterdir()
    assert deep_hpmd.load(folder).summary["env_steps"] == 10


def test_a_sweep_on_several_ranks_is_refused(monkeypatch, capsys):
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setattr("deep_hpmd.parallel.ranks.join", lambda: Ranks(0, 2))
    assert main(["train", "-m", "method=exact", "env=gridworld", "iterations=0", "seed=0,1"]) == 2
    assert "Leave out -m" in capsys.readouterr().err


JOINING = """
import os, pathlib, signal, time
from deep_hpmd.parallel import ranks

before, ranks.LINGERING_SECONDS = dict(os.environ), 0.1
assert (joined := ranks.join()).size == 2 and os.environ == before
own = {os.path.realpath(file).rpartition("[")[2][:-1] for file in pathlib.Path("/proc/self/fd").iterdir()}
rows = [line.split() for table in pathlib.Path("/proc/self/net").glob("tcp*") for line in table.open()]
print(*{row[1].partition(":")[0] for row in rows if row[9] in own})

other = joined.share(joined.create_workers(lambda: lambda _: os.getpid()), id, [0, 0])[1]
time.sleep(0.3)  # until it waits again
os.kill(other, signal.SIGTERM)
stat, deadline = pathlib.Path(f"/proc/{other}/stat"), time.monotonic() + 20
while stat.read_text().split()[2] != "Z":
    assert time.monotonic() < deadline, "it outlives the signal"
    time.sleep(0.05)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's table of sockets")
def test_ranks_of_one_machine_are_on_loopback_leave_the_variables_alone_and_heed_a_signal(monkeypatch):
    monkeypatch.delenv("GLOO_SOCKET_IFNAME", raising=False)
    (status, addresses, errors), _ = launch(2, "-c", JOINING)
    assert (status, addresses) == (0, "0100007F\n"), errors  # 127.0.0.1
