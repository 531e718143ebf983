"""Train on fixed seeds, one process and one thread each, and print every seed's score, time and memory.

python benchmarks/learning.py general     three tasks with chance or odd units
python benchmarks/learning.py pairs       each critic with each sampler, in the learned model and a simulator

Results are kept in runs/learning, so a stopped benchmark goes on where it was. Delete them to measure again.
"""

import argparse
import tempfile
from pathlib import Path
from typing import NamedTuple

import gymnasium
import numpy as np
from gymnasium.wrappers import TransformObservation, TransformReward
from protocol import kept, solved

import deep_hpmd


def rescaled_cartpole():
    """Rewards times 1,000; observations rescaled and shifted, with a constant added."""
    scale, shift = np.array([1e3, 1e-3, 50, 0.1]), np.array([-5e3, 3, 1e3, 0])
    space = gymnasium.spaces.Box(-np.inf, np.inf, (5,), np.float64)
    env = TransformObservation(
        gymnasium.make("CartPole-v1"), lambda x: np.append(x * scale + shift, 7.0), space
    )
    return TransformReward(env, lambda reward: 1000 * reward)


class Case(NamedTuple):
    env: object
    goal: float
    settings: dict
    seeds: range = range(5)
    unit: float = 1.0  # of the return


def pair(model, critic, sampler):
    parts = {"model": model, "critic": critic, "sampler": sampler}
    if critic == "neural":
        return Case("cartpole", 475, parts)
    return Case(
        "cartpole", 475, parts | {"steps": 20_000, "replay.gather": 125, "features": "rbf"}, range(10, 15)
    )


SUITES = {
    "general": {
        "FrozenLake-v1": Case("FrozenLake-v1", 0.65, {"steps": 20_000, "evaluation.episodes": 1000}),
        "Blackjack-v1": Case("Blackjack-v1", -0.10, {"steps": 20_000, "evaluation.episodes": 50_000}),
        "rescaled CartPole": Case(rescaled_cartpole, 475, {"steps": 10_000}, unit=1000),
    },
    "pairs": {
        f"{model} {critic} {sampler}": pair(model, critic, sampler)
        for model in ("learned", "simulator")
        for critic in ("neural", "linear")
        for sampler in ("replay", "design")
    }
    # A design for the neural critic has fewer targets than replay's default, so replay also runs with as few.
    | {"learned neural replay, few targets": pair("learned", "neural", {"name": "replay", "states": 55})},
}


def measure(case, seed):
    every = 0 if "evaluation.episodes" in case.settings else max(500, case.settings.get("steps", 0) // 20)
    with tempfile.TemporaryDirectory() as folder:
        run = deep_hpmd.train(
            case.env, seed=seed, run_dir=folder, progress=False, **{"evaluation.every": every} | case.settings
        )
    return {
        "score": run.summary["eval_return"] / case.unit,
        "steps": run.summary["env_steps"],
        "simulator_steps": run.summary["simulator_steps"],
        "seconds": run.summary["seconds"],
        "targets": float(np.mean([row["lookahead/targets"] for row in run.history[1:]])),
        "curve": [
            (row["env_steps"], row["eval_return"] / case.unit) for row in run.history if "eval_return" in row
        ],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("--only", default="", help="the cases whose name contains this")
    parser.add_argument("--out", type=Path, default=Path("runs/learning"))
    arguments = parser.parse_args()
    print("| case | steps | goal | passed | final scores | steps to solved | seconds | peak MB | targets |")
    print("|---" * 9 + "|")
    for name, case in SUITES[arguments.suite].items():
        if arguments.only in name:
            folder = arguments.out / arguments.suite / name.replace(" ", "_")
            rows = [kept(folder / f"{seed}.json", measure, case, seed) for seed in case.seeds]

            def each(key, form, rows=rows):
                return " ".join(format(row[key], form) for row in rows)

            steps = np.median([solved(row["curve"], case.goal)[0] for row in rows])
            cells = [name, f"{rows[0]['steps']:,}", f"{case.goal:g}"]
            cells += [
                f"{sum(row['score'] >= case.goal for row in rows)} of {len(rows)}",
                each("score", ".3g" if abs(case.goal) < 1 else ".0f"),
            ]
            cells += [
                f"{steps:,.0f}" if len(rows[0]["curve"]) > 2 else "",
                each("seconds", ".0f"),
                each("megabytes", ".0f"),
            ]
            print(
                "| " + " | ".join([*cells, f"{np.mean([row['targets'] for row in rows]):.0f}"]) + " |",
                flush=True,
            )


if __name__ == "__main__":
    main()
