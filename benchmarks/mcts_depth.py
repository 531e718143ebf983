"""Draw PMD-MCTS on Catch and DeepSea-10 at several depths, with each environment's preset."""

import numpy as np
from figures import FIGURES, band, colours, column, panels, run, save, spread, table

SEEDS = 10
DEPTHS = (1, 2, 4, 8, 16)
TASKS = {"catch": ("Catch", {}, 1.0), "deep_sea": ("DeepSea-10", {"size": 10}, 0.99)}  # and the best return


def main() -> None:
    figure, axes = panels(2, 2, sharey="row")
    rows = []
    for (by_steps, by_samples), (env, (name, kwargs, best)) in zip(axes, TASKS.items(), strict=True):
        for h, colour in zip(DEPTHS, colours(len(DEPTHS)), strict=True):
            settings = {"method": "mcts", "h": h, "evaluation": {"every": 100}}
            runs = [run(env, kwargs, seed=seed, **settings) for seed in range(SEEDS)]
            evaluated = ~np.isnan(column(runs, "eval_return")[0])
            returns, steps, samples, seconds = (
                column(runs, key)[:, evaluated]
                for key in ("eval_return", "env_steps", "simulator_steps", "seconds")
            )
            band(by_steps, steps[0], returns, color=colour, label=f"h = {h}")
            band(by_samples, samples.mean(0)[1:], returns[:, 1:], color=colour)
            stays = np.logical_and.accumulate(returns[:, ::-1] > best - 1e-9, axis=1)[:, ::-1]
            costs = [spread(np.where(stays, x, np.inf).min(1)) for x in (steps, samples / 1e6)]
            rows.append([name, h, f"{stays[:, -1].sum()} of {SEEDS}", *costs, spread(seconds[:, -1])])
        by_steps.set(title=name, xlabel="environment steps", ylabel="return")
        by_samples.set(title=name, xlabel="simulator steps", xscale="log")
    claim = "The paper: h = 1 fails, and middling depths do best"
    figure.legend(handles=axes[0, 0].lines, loc="outside upper center", ncols=5, frameon=False, title=claim)
    header = ["task", "h", "end at the best return", "steps", "million simulator steps", "seconds of the run"]
    table("PMD-MCTS: the cost until the return is the best and stays so", header, rows)
    save(figure, FIGURES, "mcts_depth")


if __name__ == "__main__":
    main()
