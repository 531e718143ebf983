"""`evaluate`, `plot`, the HParams tab and `--help`."""

import json
import os
import subprocess
import sys
from pathlib import Path

import gymnasium
import imageio.v2 as imageio
import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import SESSION_START_INFO_TAG, parse_session_start_info_plugin_data
from toys import QUIET, Corridor, tiny

import deep_hpmd
from deep_hpmd.cli import main
from deep_hpmd.config.resolve import resolve
from deep_hpmd.envs import video
from deep_hpmd.plots.curves import draw, group, read_runs
from deep_hpmd.store.reading import FORMAT_VERSION, checksum
from deep_hpmd.store.settings import to_yaml

ROOT = Path(__file__).parents[1]


def printed(capsys):
    return dict(line.split(": ") for line in capsys.readouterr().out.splitlines())


def test_evaluate_agrees_with_a_plain_loop(capsys):
    run = deep_hpmd.train("cartpole", steps=200, run_dir="run", **QUIET)
    means = []
    for k in (0, 6):
        env, policy, returns = gymnasium.make("CartPole-v1"), run.policy.at(k), np.zeros(3)
        for i in range(3):
            seen, over = env.reset(seed=10_000 + i)[0], ()
            while not any(over):
                seen, reward, *over, _ = env.step(policy.predict(seen, deterministic=True)[0])
                returns[i] += reward
        assert main(["evaluate", "run", "--episodes", "3", "--iteration", str(k)]) == 0
        report = printed(capsys)
        assert float(report["Mean return"]) == pytest.approx(returns.mean(), rel=1e-5)
        assert float(report["Standard deviation"]) == pytest.approx(returns.std(ddof=1), rel=1e-5)
        means.append(returns.mean())
    assert means[0] != means[1]


@pytest.mark.parametrize(("name", "frames"), [("a: b.mp4", 5), ("new/sea.gif", 4)])  # a GIF merges repeats
def test_a_video_shows_the_best_path_down_the_diagonal(name, frames):
    tiny("deep_sea", method="exact", h=4, iterations=1, run_dir="run", **{"env.kwargs.size": 4})
    before = dict(os.environ)
    assert main(["evaluate", "run", "--video", name]) == 0 and os.environ == before
    centres = np.array(imageio.mimread(Path(name).absolute()))[:, 50::100, 50::100]
    assert np.argwhere(centres[..., 0] < 50).tolist() == [[t, min(t, 3), min(t, 3)] for t in range(frames)]


def test_catch_draws_its_ball_and_paddle():
    env = gymnasium.make("deep_hpmd/Catch-v0", render_mode="rgb_array")
    ball = env.reset(seed=0)[0] // 5
    env.step(0)
    assert np.argwhere(env.render()[20::40, 20::40, 2] < 200).tolist() == [[1, ball], [9, 1]]


@pytest.mark.parametrize(
    ("env", "line", "words"),
    [
        (Corridor, "", "Python object"),
        ("catch", "--iteration 1", "from 0 to 0"),
        ("catch", "--iteration last", "--help"),
        ("catch", "--episodes 0", "1 or more"),
        ("catch", "--video a.avi", ".mp4 or .gif"),
        ("catch", "--video run/config.yaml/a.gif", "Cannot write"),
        ("catch", "--video a.gif", "pip install imageio"),
        ("linear_mdp", "--video a.gif", "cannot render"),
    ],
)
def test_evaluate_refuses_briefly(env, line, words, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "imageio_ffmpeg", None)
    tiny(env, steps=0, run_dir="run", **{"evaluation.theory": False})
    assert main(["evaluate", "run", *line.split()]) == 2
    output = capsys.readouterr()
    assert words in output.err and len(output.err.splitlines()) == 1 and not output.out
    assert os.listdir() == ["run"]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems need no choice of OpenGL")
def test_mujoco_gets_a_backend_that_works_or_a_remedy(monkeypatch):
    env = gymnasium.make("InvertedPendulum-v5")
    monkeypatch.setattr(video, "TRY_OPENGL", "import os; assert os.environ['MUJOCO_GL'] == 'osmesa'")
    monkeypatch.delenv("MUJOCO_GL", raising=False)
    assert video.choose_drivers(env, "it")["MUJOCO_GL"] == "osmesa" and "MUJOCO_GL" not in os.environ
    monkeypatch.setenv("MUJOCO_GL", "egl")
    with pytest.raises(deep_hpmd.errors.UserError, match="libosmesa6"):
        video.choose_drivers(env, "it")
    assert "MUJOCO_GL" not in video.choose_drivers(gymnasium.make("CartPole-v1"), "it")


@pytest.mark.skipif(sys.platform == "win32", reason="a limit on a file's size stands in for the full disk")
@pytest.mark.parametrize("kind", ["pt2", "npz", "png", "mp4", "gif"])
def test_a_full_disk_keeps_the_old_file(kind, capsys):
    import resource

    tiny("CartPole-v1", steps=20, run_dir="run", **{"evaluation.episodes": 1})
    line = "export run --out" if kind in ("pt2", "npz") else "plot run --y policy/entropy --out"
    line = "evaluate run --video" if kind in ("mp4", "gif") else line
    command = [*line.split(), str(path := Path(f"file.{kind}"))]
    assert main(command) == 0 and capsys.readouterr().out
    old, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(old) // 2, limits[1]))
    try:
        status = main(command)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == old and sorted(os.listdir()) == [path.name, "run"]
    (error,) = capsys.readouterr().err.splitlines()
    assert status == 2 and f"Cannot write {path}" in error and "Free some space" in error


def logged(name, values, key="eval_return", every=10, finished=True, **settings):
    """A run's folder with these values."""
    folder = Path("sweep", name)
    folder.mkdir(parents=True)
    (folder / "config.yaml").write_text(to_yaml(resolve(settings)))
    task = {"format_version": FORMAT_VERSION}
    for file in ["task.json"] + ["summary.json"] * finished:
        (folder / file).write_text(json.dumps(task | {"crc32": checksum(task)}))
    rows = [{"iteration": k, "env_steps": every * k, key: y, "bound": 2 * y} for k, y in enumerate(values)]
    (folder / "metrics.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))


def figure(band="range"):
    return draw(group(read_runs(["sweep", "sweep/a"])), None, None, band)


@pytest.mark.parametrize(("band", "edges"), [("range", {4, 12}), ("std", {8 - 32**0.5, 8 + 32**0.5})])
def test_the_mean_stops_where_a_seed_does(band, edges):
    logged("a", [0, 2, 4, 6], seed=0, steps=30)
    logged("b", [0, 12], every=20, finished=False, seed=1)
    drawn = figure(band)
    mean, rest = (line.get_xydata().tolist() for line in drawn.axes[0].lines)
    assert (mean, rest) == ([[0, 0], [10, 4], [20, 8]], [[20, 4], [30, 6]])
    assert {y for x, y in drawn.axes[0].collections[0].get_paths()[0].vertices if x == 20} == edges
    assert [text.get_text() for text in drawn.legends[0].texts] == ["method=deep (2 seeds, 1 unfinished)"]


def test_the_gap_has_a_log_axis_and_its_bound():
    logged("a", [1, 0.1], key="gap", every=0, method="exact")
    (panel,) = figure().axes
    assert panel.get_yscale() == "log"
    assert [(line.get_linestyle(), line.get_xydata().tolist()) for line in panel.lines] == [
        ("-", [[0, 1], [1, 0.1]]),
        ("--", [[0, 2], [1, 0.2]]),
    ]


def test_each_environment_gets_the_axis_and_metric_of_its_own_runs(capsys):
    logged("a", [0, 1], **{"env.id": "CartPole-v1"})
    logged("b", [1, 0.1], key="gap", every=0, method="exact", **{"env.id": "FrozenLake-v1"})
    panels = [(panel.get_title(), panel.get_xlabel()[:4], panel.get_ylabel()[:3]) for panel in figure().axes]
    assert panels == [("CartPole-v1", "Envi", "Eva"), ("FrozenLake-v1", "Iter", "Gap")]
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("first", "second", "labels"),
    [
        ({"h": 10, "threads": 2}, {"h": 2, "gamma": 0.5}, ["h=2, gamma=0.5", "h=10, gamma=auto"]),
        ({"method": "exact"}, {}, ["method=deep", "method=exact"]),
        ({"env.kwargs.size": 4}, {}, ["size=4", "size=default"]),
        ({"steps": 5}, {"steps": 9}, ["steps=5", "steps=9"]),
        ({}, {}, ["method=deep", "repeat 2"]),
    ],
)
def test_labels_name_what_the_user_changed(first, second, labels):
    logged("a", [0], **first)
    logged("b", [0], **second)
    assert sorted(group(read_runs(["sweep"]))) == sorted(labels)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("absent", "holds no run"),
        ("sweep --y gaps", "eval_return"),
        ("sweep --x steps", "count no steps"),
        ("sweep --labels A B", "Give 1"),
        ("sweep --at 3", "Add --aggregate"),
        ("sweep --aggregate --what-if", "Choose one"),
        ("sweep --aggregate --y gap", "has no `gap`"),
        ("sweep --aggregate --at 3", "counts no steps"),
        ("sweep --aggregate --at -1 --x iterations", "Raise --at"),
        ("sweep --aggregate --scale A=1:1", "two different numbers"),
        ("sweep --aggregate --scale A=0:1", "No run is of `A`"),
    ],
)
def test_plot_refuses_briefly(line, words, capsys):
    logged("a", [0, 1], every=0, method="exact")
    assert main(["plot", *line.split(), "--out", "a.png"]) == 2
    assert words in capsys.readouterr().err and not os.path.exists("a.png")


@pytest.mark.parametrize(
    ("line", "means"),
    [
        ("", ["0.375 (0.25 to 0.75)", "1 (1 to 1)"]),
        ("--at 15 --scale A=0:8", ["0.1875 (0.1875 to 0.1875)", "0.375 (0.375 to 0.375)"]),
    ],
)
def test_runs_are_scored_on_each_environments_scale(line, means, capsys):
    for h, seed, ends in ((1, 0, (1, -30)), (1, 1, (4, -20)), (2, 0, (4, 0)), (2, 1, (4, 0))):
        logged(f"A{h}{seed}", [0, h, ends[0]], h=h, seed=seed, **{"env.id": "A"})
        logged(f"B{h}{seed}", [-40, 10 * h - 40, ends[1]], h=h, seed=seed, **{"env.id": "B"})
    assert main(["plot", "sweep", "--aggregate", "--out", "a.svg", *line.split()]) == 0
    text = capsys.readouterr().out
    assert all(f"h={h}: interquartile mean {mean}" in text for h, mean in enumerate(means, 1))
    assert "B: -40 scores 0, and 0 scores 1" in text and text.count("seed 1") == 4
    assert main(["plot", "sweep/A10", "sweep/B10", "sweep/A20", "--aggregate", "--out", "a.svg"]) == 2
    assert "`h=2` has no run of B" in capsys.readouterr().err


def test_plot_and_every_help_need_no_torch():
    logged("a", [0, 1])
    script = """
import contextlib, sys
sys.modules["torch"] = None
from deep_hpmd.cli import COMMANDS, main
for command in ([], *([name] for name in COMMANDS)):
    with contextlib.suppress(SystemExit):
        main([*command, "--help"])
for kind in ("png", "pdf", "svg"):
    main(["plot", "sweep", "--out", f"a.{kind}"])
"""
    variables = os.environ | {"PYTHONPATH": str(ROOT)}
    text = subprocess.check_output([sys.executable, "-c", script], env=variables, text=True)
    assert text.count("usage: deep-hpmd") == 5 and text.count("leaf.trace") == 1
    assert [Path(f"a.{kind}").read_bytes()[1:4] for kind in ("png", "pdf", "svg")] == [b"PNG", b"PDF", b"?xm"]


def test_a_reader_that_leaves_causes_no_traceback():
    reader, writer = os.pipe()
    os.close(reader)
    result = subprocess.run([sys.executable, ROOT / "train.py", "-h"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (result.returncode, result.stderr) == (141, b"")


def test_hparams_are_those_that_a_run_began_with_and_make_no_sub_run():
    tiny("gridworld", method="exact", iterations=1, run_dir="run", **{"env.kwargs.size": 3})
    content = EventAccumulator("run").Reload().PluginTagToContent("hparams")[SESSION_START_INFO_TAG]
    shown = parse_session_start_info_plugin_data(content).hparams
    assert [shown[key].number_value for key in ("h", "iterations", "env.kwargs.size")] == [2, 1, 3]
    assert not list(Path("run").glob("*/*tfevents*")) and shown["mirror"].string_value == "kl"
