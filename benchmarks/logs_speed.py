"""Time `read_logs` on a million rows of each format, on one thread, and measure its memory.

Run `python benchmarks/logs_speed.py` on Linux, with the extras `tables` and `minari` installed.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")  # before NumPy loads

import gymnasium as gym
import minari
import numpy as np
import pyarrow as pa
import pyarrow.compute
import pyarrow.csv
import pyarrow.parquet
from minari.data_collector import EpisodeBuffer
from tables import markdown

from deep_hpmd.data.logs import Columns, read_logs

EPISODE = 1000
SOURCES = ["plain.csv", "european.csv", "log.parquet", "steps.npz", "minari:log-v0"]


def plant(observations: int, actions: int) -> Columns:
    names = [f"x{i}" for i in range(observations)], [f"u{i}" for i in range(actions)]
    return Columns(*names, reward="score", episode="batch", time="time")


def write(rows: int, columns: Columns) -> None:
    random = np.random.default_rng(0)
    cells = {
        "time": np.datetime64("2024-01-01T00:00:00") + np.arange(rows),
        "batch": np.arange(rows) // EPISODE,
    }
    for name in columns.numeric:
        cells[name] = pa.array(random.normal(50, 10, rows).round(4), mask=random.random(rows) < 1e-4)
    table = pa.table(cells)
    pyarrow.parquet.write_table(table, "log.parquet")
    pyarrow.csv.write_csv(table, "plain.csv")
    text = Path("plain.csv").read_text().replace(",", ";").replace(".", ",")
    text = re.sub(r"(?m)^(\d{4})-(\d\d)-(\d\d)", r"\3.\2.\1", text)
    Path("european.csv").write_text(text, encoding="utf-16", newline="\r\n")
    read_logs("log.parquet", columns).transitions.save("steps.npz")

    seen, taken = (gym.spaces.Box(0, 1, (len(names),)) for names in (columns.observations, columns.actions))
    episodes = [
        EpisodeBuffer(
            observations=random.random((EPISODE + 1, *seen.shape), np.float32),
            actions=random.random((EPISODE, *taken.shape), np.float32),
            rewards=random.random(EPISODE),
            terminations=np.zeros(EPISODE, bool),
            truncations=np.arange(EPISODE) == EPISODE - 1,
        )
        for _ in range(rows // EPISODE)
    ]
    with warnings.catch_warnings(action="ignore"):  # about the author and other metadata
        minari.create_dataset_from_buffers("log-v0", episodes, observation_space=seen, action_space=taken)


def megabytes(field: str) -> float:
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def measure(source: str, columns: Columns) -> None:
    """Memory is the growth of the process's peak, beyond what the imports took."""
    pa.array([0])  # PyArrow imports pandas at its first use, if that is installed
    before, start = megabytes("VmRSS"), time.process_time()
    steps = read_logs(source, columns if source.endswith((".csv", ".parquet")) else None).transitions
    seconds, peak = time.process_time() - start, megabytes("VmHWM") - before
    size = sum(values.nbytes for values in vars(steps).values()) / 1e6
    print(f"| {source} | {len(steps):,} | {seconds:.1f} | {size:.0f} | {peak:.0f} | {peak / size:.1f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--observations", type=int, default=8)
    parser.add_argument("--actions", type=int, default=2)
    parser.add_argument("--read", help="measure this source alone, in this process")
    options = parser.parse_args()
    columns = plant(options.observations, options.actions)
    if options.read:
        return measure(options.read, columns)
    command = [sys.executable, str(Path(__file__).resolve()), *sys.argv[1:], "--read"]
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        os.environ["MINARI_DATASETS_PATH"] = folder
        write(options.rows, columns)
        title = f"source of {options.observations} + {options.actions} columns"
        print(
            markdown([title, "steps", "CPU seconds", "arrays, MB", "peak, MB", "peak / arrays"], []),
            flush=True,
        )
        for source in SOURCES:
            subprocess.run([*command, source], check=True)  # a process each, since a peak never falls


if __name__ == "__main__":
    main()
