"""The defaults of deep-hpmd on every task, beside Stable-Baselines3, on one thread.

python benchmarks/versus.py                      everything: about ten hours on one core
python benchmarks/versus.py --quick              three tasks and PPO: about five minutes
python benchmarks/versus.py --tasks Hopper --seeds 1
python benchmarks/versus.py --report             only the tables and figures, from what has been run

Results are kept under --out, so a stopped benchmark goes on where it was. After a change of code, delete
ours. The tables and figures are written there too, and with --docs into the README and the manual.
"""

import argparse
import re
from pathlib import Path

import figures
import report
from protocol import OURS, TASKS, Job, kept, measure

QUICK = ("CartPole", "Acrobot", "Pendulum")
PAGES = (figures.ROOT / "README.md", figures.ROOT / "docs" / "benchmarks.md")


def main():
    # Not at the top: each run's process imports this file, and the peers' library would count as our memory.
    from peers import PEERS

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--report", action="store_true")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--seeds", nargs="+", type=int)
    parser.add_argument("--out", type=Path, default=Path("runs/versus"))
    parser.add_argument("--docs", action="store_true")
    given = parser.parse_args()
    runs = {}
    for task in QUICK if given.quick else given.tasks:
        for agent in (OURS, *(["PPO"] if given.quick else PEERS.get(task, []))):
            for job in (Job(task, agent, seed) for seed in given.seeds or range(TASKS[task].seeds)):
                if not given.report or job.path(given.out).exists():
                    result = kept(job.path(given.out), measure, job)
                    runs.setdefault(task, {}).setdefault(agent, []).append(result)
                    print(task, agent, f"seed {job.seed}", result["curve"][-1], flush=True)
    runs = {task: agents for task, agents in runs.items() if OURS in agents}
    tables = report.versus(runs, figures.FIGURES if given.docs else given.out)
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
