"""deep-hpmd beside Stable-Baselines3, on one thread.

python benchmarks/versus.py            everything: about thirteen hours on one core
python benchmarks/versus.py --quick    the presets and PPO on three tasks: about twelve minutes
python benchmarks/versus.py --parts depth --tasks Pendulum

Results are kept under --out, so a stopped benchmark goes on where it was. After a change of code, delete
them. The tables and figures are written there too, and with --docs into the README and the manual.
"""

import argparse
import re
from pathlib import Path

import figures
import report
import studies
from protocol import OURS, TASKS, Job, kept, measure

PARTS = ("presets", "general", "depth", "ablation")
QUICK = ("CartPole", "Acrobot", "Pendulum")
PAGES = (figures.ROOT / "README.md", figures.ROOT / "docs" / "benchmarks.md")


def main():
    # Not at the top: each run's process imports this file, and the peers' library would count as our memory.
    from peers import PEERS

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--out", type=Path, default=Path("runs/versus"))
    parser.add_argument("--docs", action="store_true")
    given = parser.parse_args()
    parts, tasks = (("presets",), QUICK) if given.quick else (given.parts, given.tasks)
    images = figures.FIGURES if given.docs else given.out

    def run(task, agent, seeds=None, **job):
        results = []
        for seed in seeds or range(TASKS[task].seeds):
            one = Job(task, agent, seed, **job)
            # The studies report no memory, and a new process would take longer than most of their runs.
            results.append(kept(one.path(given.out), measure, one, apart=one.steps is None))
            print(task, agent, f"seed {seed}", job or "", results[-1]["curve"][-1], flush=True)
        return results

    runs, tables = {task: {} for task in tasks}, {}
    for task in tasks:
        if "presets" in parts:
            peers = ["PPO"] if given.quick else PEERS.get(task, [])
            runs[task] |= {agent: run(task, agent) for agent in (OURS, *peers)}
        if "general" in parts:
            runs[task][report.GENERAL] = run(task, OURS, preset=False, lasting=False)
    if {"presets", "general"} & set(parts):
        tables |= report.versus(runs, images)
    if "depth" in parts:
        tables |= report.depth(studies.depth(run, tasks), images)
    if "ablation" in parts:
        tables |= report.ablation(studies.ablation(run, tasks))
    (given.out / "tables.md").write_text("\n\n".join(tables.values()) + "\n")
    print("", *tables.values(), sep="\n\n")
    if given.docs:
        for page in PAGES:
            page.write_text(filled(page.read_text(), tables))


def filled(manual, tables):
    """The manual with each table between its marks, <!-- name --> and <!-- end -->."""
    for name, table in tables.items():
        manual = re.sub(f"(?s)(<!-- {name} -->).*?(<!-- end -->)", rf"\1\n{table}\n\2", manual)
    return manual


if __name__ == "__main__":
    main()
