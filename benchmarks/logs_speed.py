"""The time and memory that reading a table takes, and how soon one past the limit is refused. Linux only.

python benchmarks/logs_speed.py [MILLIONS_OF_ROWS [FILE...]]
"""

import multiprocessing
import re
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

import deep_hpmd.data.logs.tables  # noqa: F401  # so that its imports do not count
from deep_hpmd.data.log_settings import DataSettings
from deep_hpmd.data.logs import read_logs
from deep_hpmd.errors import UserError

SEEN = [f"x{i}" for i in range(7)]
SETTINGS = DataSettings(observations=SEEN, actions=["u"], reward="r", time="time")
FILES = ("plain.csv", "european.csv", "log.parquet", "too_long.csv")


def write(path, rows):
    """Ten columns, in which one reading in 10,000 is lost."""
    random, chunk = np.random.default_rng(0), 100_000
    if path.name == "too_long.csv":
        header, row = ",".join(["time", *SEEN, "u", "r"]), "1710403200" + ",12.3456" * 9 + "\n"
        with path.open("w") as file:
            file.writelines([header + "\n", *[row * chunk] * 120])
        return
    tables = []
    for first in range(0, rows, chunk):
        cells = {"time": pa.array(1_710_403_200 + first + np.arange(chunk), pa.timestamp("s"))}
        for name in (*SEEN, "u", "r"):
            cells[name] = pa.array(random.normal(50, 20, chunk).round(4), mask=random.random(chunk) < 1e-4)
        tables.append(pa.table(cells))
    if path.suffix == ".parquet":
        return pyarrow.parquet.write_table(pa.concat_tables(tables), path)
    with path.open("wb") as file:
        for i, table in enumerate(tables):
            if european := path.name == "european.csv":
                table = table.set_column(0, "time", pc.strftime(table["time"], "%d/%m/%Y %H:%M:%S"))
            options = pyarrow.csv.WriteOptions(
                include_header=not i, delimiter=",;"[european], quoting_style="none"
            )
            pyarrow.csv.write_csv(table, out := pa.BufferOutputStream(), options)
            text = out.getvalue().to_pybytes().decode()
            text = text.replace(".", ",").replace(";;", ";Bad;").replace("\n", "\r\n") if european else text
            file.write(text.encode("utf-16-le" if european else "utf-8"))


def status(key):
    return 1024 * int(re.search(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def measure(path):
    pa.array([0]).to_numpy()  # PyArrow imports pandas at its first use
    if path.name == "too_long.csv":
        resource.setrlimit(resource.RLIMIT_AS, (status("VmSize") + 2**28,) * 2)
    Path("/proc/self/clear_refs").write_text("5")  # the peak begins again
    before, started = status("VmRSS"), time.process_time()
    try:
        steps = read_logs(path, SETTINGS).transitions
        count, size = f"{len(steps):,}", sum(x.nbytes for x in vars(steps).values() if x is not None)
    except UserError:
        count, size = "refused", 0
    seconds, peak = time.process_time() - started, status("VmHWM") - before
    ratio = f"{peak / size:.1f}" if size else ""
    print(
        f"| {path.name} | {count} | {seconds:.1f} | {size / 1e6:.0f} | {peak / 1e6:.0f} | {ratio} |",
        flush=True,
    )


def main(millions="1", *files):
    print(
        "| file | steps | CPU seconds | arrays, MB | peak, MB | peak / arrays |\n" + "|---" * 6 + "|",
        flush=True,
    )
    for name in files or FILES:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, name)
            for job, arguments in ((write, [path, int(float(millions) * 1e6)]), (measure, [path])):
                process = multiprocessing.get_context("fork").Process(target=job, args=arguments)
                process.start()
                process.join()


if __name__ == "__main__":
    main(*sys.argv[1:])
