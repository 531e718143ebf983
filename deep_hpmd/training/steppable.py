"""Running the loop to the end of its budget, with its measurements, logs and checkpoints."""

import ctypes
import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from tqdm import tqdm

from deep_hpmd.config.resolve import ONLINE_METHODS, budget_key, spent_key
from deep_hpmd.config.schema import Config
from deep_hpmd.core.state import restore, snapshot, to_device
from deep_hpmd.errors import Interrupted, UserError
from deep_hpmd.experience import Experience
from deep_hpmd.loop import Iteration, Learner
from deep_hpmd.policies.base import Policy, Record
from deep_hpmd.runs.folder import Row, RunFolder
from deep_hpmd.training.evaluation import Evaluator
from deep_hpmd.training.interrupt import deferred_signals
from deep_hpmd.training.monitor import Monitor

SHOWN = {
    "return": "eval_return",
    "training": "train/return",
    "gap": "gap",
    "bound": "bound",
}  # beside the bar
SUMMARISED = ("env_steps", "simulator_steps", "seconds", "eval_return", "gap", "bound")


def recover(policy: Policy, folder: RunFolder, k: int, device: torch.device) -> list[Record]:
    """Make `policy` pi_k from the folder's critics, and return those."""
    first = 0 if policy.memory is None else max(k - policy.memory, 0)
    records = [to_device(folder.critic(j), device) for j in range(first, k)]
    policy.recover(k, records)
    return records


def _release_memory() -> None:
    """glibc keeps the holes that large tensors leave in its heap: on images, a megabyte an iteration."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


@dataclass
class Training:
    config: Config
    learner: Learner
    folder: RunFolder
    monitor: Monitor | None
    evaluator: Evaluator | None
    notes: list[str]

    def __post_init__(self) -> None:
        self.online = self.config.method in ONLINE_METHODS
        self.budget: int = getattr(self.config, budget_key(self.config.method))
        self.seconds = 0.0
        self.latest: Row = {}  # the last value of everything logged

    def run(self) -> None:
        with deferred_signals(self.folder) as signals:
            self._start()
            saved, unit = time.perf_counter(), "step" if self.online else "it"
            with tqdm(
                total=self.budget, initial=self._done(), unit=unit, disable=not self.config.progress
            ) as bar:
                while self._done() < self.budget and not signals.received:
                    self._iterate()
                    if time.perf_counter() - saved >= self.config.checkpoint.seconds:
                        self._save()
                        saved = time.perf_counter()
                    shown = {name: self.latest.get(key) for name, key in SHOWN.items()}
                    bar.set_postfix({name: x for name, x in shown.items() if x is not None}, refresh=False)
                    bar.update(self._done() - bar.n)
            self._save()
            if signals.received:
                raise Interrupted(self.folder, signals.received)
            self.folder.write_summary(self._summary())

    def _done(self) -> int:
        return self._totals()[spent_key(self.config.method)]

    def _totals(self) -> Row:
        gather = self.learner.gather
        return {
            "iteration": self.learner.policy.iteration,
            "env_steps": gather.collector.steps if isinstance(gather, Experience) else 0,
            "simulator_steps": self.learner.model.calls,
            "seconds": self.seconds,
        }

    def _start(self) -> None:
        checkpoint, learner = self.folder.checkpoint(), self.learner
        if checkpoint is None:
            self.folder.write_config(self.config)
            self.folder.rewind(None)
            self._log({"eta": None} | self._measure(None, -1))
            self._save()
            return
        (tree, iteration), device = checkpoint, learner.generator.device
        # The folder is changed only once everything in it has been read.
        restore(learner, tree["learner"], device)
        recover(learner.policy, self.folder, iteration, device)
        learner.model.calls, self.seconds, self.latest = tree["calls"], tree["seconds"], tree["latest"]
        if self.monitor:
            gap = restore(self.monitor, tree["monitor"], device).look()
            if not math.isclose(gap, self.latest["gap"], rel_tol=1e-3, abs_tol=1e-4 * self.monitor.range):
                raise UserError(
                    "The policy has another gap on this MDP. Resume with the one that it trained on."
                )
        self.folder.write_config(self.config)
        self.folder.rewind(iteration)

    def _iterate(self) -> None:
        before, done, started = self._totals(), self._done(), time.perf_counter()
        iteration = self.learner.iterate()
        self.folder.write_critic(before["iteration"], iteration.record)
        elapsed = time.perf_counter() - started
        self.seconds += elapsed
        log_eta, steps = float(iteration.record["log_eta"]), "env_steps" if self.online else "simulator_steps"
        row = {
            "eta": math.exp(log_eta) if log_eta < math.log(sys.float_info.max) else None,
            "policy/log10_eta": log_eta / math.log(10) if math.isfinite(log_eta) else None,
            "run/steps_per_second": (self._totals()[steps] - before[steps]) / elapsed,
        }
        self._log(row | iteration.metrics | self._measure(iteration, done))

    def _measure(self, iteration: Iteration | None, done_before: int) -> Row:
        """What the learner must not see, and what its time does not include."""
        row: Row = self.monitor(iteration) if self.monitor else {}
        done, every = self._done(), self.config.evaluation.every
        if self.evaluator and (done >= self.budget or (every and done // every > done_before // every)):
            returns = self.evaluator(self._greedy())
            row["eval_return"] = math.fsum(returns) / len(returns)
        return row

    def _greedy(self) -> Callable[[Tensor, Tensor | None], Tensor]:
        policy, device, monitor = self.learner.policy, self.learner.generator.device, self.monitor

        @torch.no_grad()
        def act(observations: Tensor, legal: Tensor | None) -> Tensor:
            if monitor:  # it has just tabulated this policy
                return policy.update.family.mode(monitor.log_pi[observations[:, 0].long()])
            pi = policy(observations.to(device), None if legal is None else legal.to(device))
            return policy.update.family.mode(pi)

        return act

    def _log(self, row: Row) -> None:
        started = time.perf_counter()
        row = self._totals() | row
        self.folder.log(row)
        self.latest |= row
        self.seconds += time.perf_counter() - started

    def _save(self) -> None:
        started, iteration = time.perf_counter(), self.learner.policy.iteration
        tree = {
            "learner": snapshot(self.learner),
            "monitor": snapshot(self.monitor),
            "calls": self.learner.model.calls,
        }
        self.folder.save_checkpoint(tree | {"seconds": self.seconds, "latest": self.latest}, iteration)
        if self.config.checkpoint.keep:
            self.folder.drop_critics(iteration - self.config.checkpoint.keep)
        _release_memory()
        self.seconds += time.perf_counter() - started

    def _summary(self) -> Row:
        summary = {"iterations": self.latest["iteration"]} | {key: self.latest.get(key) for key in SUMMARISED}
        if certificate := self.latest.get("design/certificate"):
            summary["certificate"] = certificate
        notes = self.notes + ([self._design_note()] if certificate else [])
        return summary | {"verdict": self.monitor.verdict() if self.monitor else None, "notes": notes}

    def _design_note(self) -> str:
        pool, latest = self.config.sampler.pool, self.latest
        listed = not self.online and getattr(self.learner.model, "n_states", math.inf) <= pool
        return (
            f"The design has {latest['lookahead/targets']} pairs for d = {latest['design/dimension']}. "
            f"Its certificate, the largest leverage over d, is {latest['design/certificate']:.4f} and covers "
            + ("every pair." if listed else f"only a sampled pool of {pool:,} states.")
        )
