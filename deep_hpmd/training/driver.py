"""What `train` does with a run: take steps, iterate and evaluate, to the end of the budget."""

import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from deep_hpmd.assembly.learner import Parts
from deep_hpmd.assembly.task import TaskInfo
from deep_hpmd.errors import Interrupted
from deep_hpmd.store.reading import Row
from deep_hpmd.training.collector import Collector
from deep_hpmd.training.evaluation import EvaluationPlan, Evaluator
from deep_hpmd.training.interrupt import deferred_signals
from deep_hpmd.training.run import Training
from deep_hpmd.training.summary import summarise

SHOWN = {"return": "eval_return", "training": "train/return", "gap": "gap", "bound": "bound"}  # by the bar
SHOWN |= {name: f"train/{name}" for name in ("cost", "violations", "handovers")}
RESTARTED = (
    "Resuming began a new episode, so that no real step was taken twice. "
    "For a simulator, env.retrace=true continues the old one."
)
GUARDED = "The guard replaced {:,} of the policy's actions in its evaluation. An export has no guard."
CUT_SHORT = (
    "The return is of an episode's first {:,} steps, as evaluation keeps to a quarter of `steps`. "
    "evaluation.episodes=N plays longer."
)


@dataclass
class Driver:
    training: Training
    collector: Collector | None  # online methods only
    evaluator: Evaluator | None
    plan: EvaluationPlan | None
    one_instance: bool  # whether the evaluator plays in the environment that the collector steps
    retraces: bool  # whether the episode in progress may be played again, to resume it
    repeats: bool  # whether a finished one may be too, to see that the environment is the same
    seeded: bool  # whether the stored episodes began from the run's seeds
    conclude: Callable[[TaskInfo, Parts], Row]  # what else the summary is to hold

    def __post_init__(self) -> None:
        self.config = self.training.config
        self.spent, self.budget = self.config.spent_key, getattr(self.config, self.config.budget_key)
        history = self.training.folder.history()
        self._evaluated = max((row[self.spent] for row in history if "eval_return" in row), default=-1)
        self._reported = history[-1] if history else None  # the newest row that the callback has had
        self._shown: Row = {}
        self._notes: list[str] = []
        self._interventions = 0  # of the guard, in the evaluation under way

    def run(self, callback: Callable[[Row], Any] | None) -> None:
        """Train until the run finishes. A signal saves it and raises `Interrupted`."""
        training, collector = self.training, self.collector
        with deferred_signals(training.folder) as signals:
            self._resume()
            training.start(self._evaluation)
            with self._bar() as bar:
                while not (signals.received or self._ends_here(bar, callback)):
                    if training.due() and not self._complete():
                        training.iterate(self._evaluation)
                        if collector:
                            collector.release_states()
                    elif collector and training.steps < self.budget:
                        with training.timed():
                            collector.step(max(min(training.due_at, self.budget) - training.steps, 1))
                    else:
                        break
            if signals.received:
                training.save()
                raise Interrupted(training.folder, signals.received)
            # The callback may have ended the run at a policy that was not due to be evaluated.
            final = self._evaluate() if self._can_evaluate() and "eval_return" not in training.last else {}
            summary, more = summarise(training), self.conclude(training.task, training.parts)
            if self.evaluator and self.evaluator.cut_at:
                self._notes.append(CUT_SHORT.format(self.evaluator.cut_at))
            if count := (summary | final).get("eval_interventions"):
                self._notes.append(GUARDED.format(count))
            notes = self._notes + summary["notes"] + more.get("notes", [])
            training.save(summary | final | more | {"notes": notes})

    def _resume(self) -> None:
        collector = self.collector
        if collector and collector.simulator:
            collector.replay_states(self.seeded)
        elif collector and collector.interrupted() and self.training.steps < self.budget:
            if self.retraces:
                collector.replay_actions(self.seeded)
            else:
                self._notes.append(RESTARTED)
        elif collector and self.repeats and self.training.steps < self.budget:
            collector.replay_actions(self.seeded)

    def _complete(self) -> bool:
        """Whether the newest row has the whole budget. An agent may have left more iterations due."""
        return self.training.last[self.spent] >= self.budget

    def _ends_here(self, bar: tqdm, callback: Callable[[Row], Any] | None) -> bool:
        """Complete the newest row if it can be, report it, and say whether the run is to finish at it."""
        training = self.training
        if self._awaits_evaluation(training.last) and (self._complete() or not training.due()):
            if not self._is_free():
                return False
            training.amend(self._evaluation(training.last))
        row, target = training.last, self.config.target_return
        if row is not self._reported and row != self._reported:
            self._shown |= {name: row[key] for name, key in SHOWN.items() if row.get(key) is not None}
            bar.set_postfix(self._shown, refresh=False)
            bar.update(row[self.spent] - bar.n)
            self._reported = row
            if callback and callback(dict(row)):
                return True
        return target is not None and "eval_return" in row and row["eval_return"] >= target

    def _awaits_evaluation(self, row: Row) -> bool:
        if self.plan is None:
            return False
        due = self.plan.is_due(row[self.spent], self._evaluated, self.budget)
        due |= self.plan.before_steps and row["iteration"] == self.config.iterations
        return due and self._can_evaluate() and "eval_return" not in row

    def _can_evaluate(self) -> bool:
        """While a controller acts, its return would pass for the stored policy's. A plant needs its guard."""
        if self.evaluator is None or self.plan is None or self.training.taught:
            return False
        return not (self.evaluator.limits and self.plan.guarded and self.training.actor.guard is None)

    def _is_free(self) -> bool:
        """Whether evaluation would disturb no training episode."""
        playing = self.collector and self.collector.playing and self.training.steps < self.budget
        return not (self.one_instance and playing)

    def _evaluation(self, row: Row) -> Row:
        if not (self._awaits_evaluation(row) and self._is_free()):
            return {}
        self._evaluated = row[self.spent]
        return self._evaluate()

    def _evaluate(self) -> Row:
        assert self.evaluator is not None and self.plan is not None
        counts = self.training.counts
        allowance = self.plan.allowance(counts.totals["evaluation_steps"])
        self.evaluator.codec = self.training.codec  # whose window may have grown
        self._interventions = 0
        act = self._guarded if self.evaluator.limits and self.plan.guarded else self.training.greedy
        returns = self.evaluator(act, lambda: counts.add("evaluation_steps"), allowance)
        row, cost = (
            {"eval_return": statistics.fmean(returns)},
            statistics.fmean(self.evaluator.costs[: len(returns)]),
        )
        row |= {} if math.isnan(cost) else {"eval_cost": cost}
        if self.evaluator.limits:
            row |= {"eval_violations": self.evaluator.violations, "eval_interventions": self._interventions}
        return row

    @torch.inference_mode()
    def _guarded(self, rows: Tensor, legal: Tensor | None) -> Tensor:
        """The policy's actions, unless the model shows that one leaves no way to keep the limits."""
        actions, device, guard = (
            self.training.greedy(rows, legal),
            self.training.device,
            self.training.actor.guard,
        )
        assert guard is not None
        for i, row in enumerate(rows.to(device).split(1)):
            safe = guard(
                row, None if legal is None else legal[i, None].to(device), actions[i, None], None, False
            )[0][0]
            self._interventions += not safe.equal(actions[i])
            actions[i] = safe
        return actions

    def _bar(self) -> tqdm:
        unit, spent = "step" if self.collector else "it", self.training.last[self.spent]
        return tqdm(total=self.budget, initial=spent, unit=unit, disable=not self.config.progress)
