"""Fitting the small network where it will act: on the run's steps, then on its own in the model (DAgger)."""

import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.fx.experimental.proxy_tensor import make_fx

from deep_hpmd.assembly.limits import limits_of
from deep_hpmd.assembly.model import ModelBundle
from deep_hpmd.assembly.stored import refitted_parts
from deep_hpmd.config.values import changed, flatten
from deep_hpmd.data.spec import Spec
from deep_hpmd.data.step import Step
from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.errors import UserError
from deep_hpmd.hpmd.pairs import States
from deep_hpmd.hpmd.streams import random_normal, random_uniform
from deep_hpmd.trained.formats.program import Greedy
from deep_hpmd.trained.policy import TrainedPolicy
from deep_hpmd.trained.run import Run
from deep_hpmd.trained.small.imagined import imagine
from deep_hpmd.trained.small.student import Student
from deep_hpmd.trained.small.verdict import compare
from deep_hpmd.trained.stored import learner_states, stored_steps

ROUNDS, UPDATES = 4, 1000  # of imagining, and of the fit after each
ROLLOUTS, TESTED, LONGEST = 256, 512, 100  # in a round; in the test; the steps of one
NOISE = 0.1  # in half-ranges, or as the chance of another choice, so that it learns to recover
JITTER = 0.15  # of the rows around those, in deviations of each quantity
NUMBERS = 2**24  # in the real rows that it learns from, which are the newest, and in a batch of rollouts


@torch.no_grad()
def distil(policy: TrainedPolicy, most: Any) -> tuple[Greedy, str]:
    """A policy of at most that many weights, and a report. Its draws follow from the seed of the run."""
    if isinstance(most, bool) or not isinstance(most, numbers.Integral) or int(most) < 1:
        raise UserError(f"`weights` is {most!r}. Give a whole number above 0, such as 2000.")
    task, codec, most = policy.task, policy.task.codec, int(most)
    if (size := count_weights(policy.greedy, codec)) <= most:
        return policy.greedy, f"pi_{policy.iteration} has only {size:,} weights, and is kept as it is."
    if not (steps := stored_steps(policy._folder.path, codec)):
        raise UserError("This run holds no real steps to distil on. Leave out --weights.")
    generator = torch.Generator().manual_seed(policy.config.seed)
    student, bundle = Student(task.spec, most, generator), _model(policy, steps)
    steps = steps[-max(NUMBERS // task.spec.width, 1) :]
    real = learner_states(steps, codec)
    firsts = torch.tensor([0, *(i + 1 for i, step in enumerate(steps[:-1]) if step.last)])
    length = min(int(np.diff([*firsts, len(steps)]).max()), LONGEST)

    rollouts = max(NUMBERS // (task.spec.width * length), 16)  # the most that a batch has room for

    def starts(count: int) -> States:
        """Half of them begin an episode."""
        anywhere, first = (torch.randint(len(x), (count // 2,), generator=generator) for x in (steps, firsts))
        return real.rows(torch.cat([anywhere, firsts[first]]))

    student.scale_to(real.observations)
    lessons, actor = [(real, policy.greedy(*real[1:]))], policy.greedy
    for seed in range(1, ROUNDS + 1):
        if bundle:
            noisy = _noisy(actor, codec, generator)
            visited = imagine(bundle, codec, noisy, starts(min(ROLLOUTS, rollouts)), length, seed).visited()
            lessons.append((visited, policy.greedy(*visited[1:])))
        if task.spec.quantities:
            seen = lessons[-1][0] if bundle else real
            for near in (seen, starts(len(seen.states) // 2 + 2)):
                near = _jittered(near, real, task.spec, generator)
                lessons.append((near, policy.greedy(*near[1:])))
        rows, actions = torch.cat([x.observations for x, _ in lessons]), torch.cat([x for _, x in lessons])
        legal = (
            None if real.legal is None else torch.cat([x.legal for x, _ in lessons if x.legal is not None])
        )
        student.fit(rows, legal, actions, UPDATES)
        actor = student
    lines = [f"Distilled pi_{policy.iteration} from {size:,} weights to {student.size:,}."]
    lines.append(f"On the run's steps, {_distance(policy.greedy, student, real, codec)}.")
    if not bundle:
        return student, "\n".join(
            [*lines, "No model predicts these observations, so its return is untested."]
        )
    tested = starts(min(TESTED, rollouts))
    original, small = (imagine(bundle, codec, x, tested, length, 0) for x in (policy.greedy, student))
    lines.append(f"On new imagined steps, {_distance(policy.greedy, student, small.visited(), codec)}.")
    spread = float(np.std([step.reward for step in steps]))
    return student, "\n".join(
        lines + compare(original, small, spread, limits_of(policy.config, task), codec.window)
    )


def count_weights(greedy: Greedy, codec: Codec) -> int:
    """The real numbers that it reads, whatever kind of policy it is."""
    spec = codec.window.spec
    legal = torch.ones(1, spec.actions, dtype=torch.bool) if spec.masked else None
    trace = make_fx(lambda rows: greedy(rows, legal), _error_on_data_dependent_ops=False)
    graph = trace(torch.zeros(1, spec.width, dtype=spec.dtype))
    held = [getattr(graph, name) for name in {node.target for node in graph.graph.find_nodes(op="get_attr")}]
    return sum(x.numel() for x in held if x.is_floating_point())


def _model(policy: TrainedPolicy, steps: list[Step]) -> ModelBundle | None:
    """The run's own. If it planned in a simulator, one is fitted to its steps."""
    config, task = policy.config, policy.task
    if task.spec.has_latent_code:
        return None
    if config.model.name == "simulator":
        return refitted_parts(
            changed(config, flatten({"model": "learned"})), task, steps, policy._policy, 1
        ).bundle
    run = Run(policy._folder, config, policy._first_task)
    run.policy = policy
    return run.model._bundle


def _jittered(at: States, real: States, spec: Spec, generator: torch.Generator) -> States:
    """With noise on each quantity by itself. A 0 stays, as it stands for the steps before an episode.

    A plant ties its readings to the actions before them. A network that saw only such rows could trade one
    for the other, and feed its own last action back so strongly that a stuck sensor makes it swing.
    """
    columns = [spec.pixels + x for i, x in enumerate(spec.quantities) if i not in spec.marks]
    rows, deviations = at.observations.clone(), real.observations[:, columns].std(0, correction=0)
    sizes = 2 * JITTER * random_uniform(generator, len(rows), 1) * deviations * (rows[:, columns] != 0)
    rows[:, columns] += sizes * random_normal(generator, len(rows), len(columns))
    return States(rows, rows, at.legal)


def _noisy(act: Greedy, codec: Codec, generator: torch.Generator) -> Greedy:
    """From no noise in a batch's first row to twice `NOISE` in its last. Factored choices are kept."""
    spec = codec.spec

    def noisy(rows: Tensor, legal: Tensor | None) -> Tensor:
        actions, levels = act(rows, legal), torch.linspace(0, 2 * NOISE, len(rows), dtype=torch.float32)
        draws = torch.rand(len(rows), spec.actions + 1, generator=generator, dtype=torch.float32)
        if not spec.continuous:
            others = (draws[:, 1:] if legal is None else draws[:, 1:] + legal).argmax(-1)
            return others.where(draws[:, 0] < levels, actions)
        shifts = levels[:, None] * 12**0.5 * (draws[:, 1:] - 0.5)
        return (actions + shifts * (torch.arange(spec.actions) >= spec.options)).clamp(-1, 1)

    return noisy


def _distance(original: Greedy, small: Greedy, at: States, codec: Codec) -> str:
    """Of the plant's actions."""
    spec, past, parts = codec.spec, codec.window.past_of(at.observations), []
    theirs, ours = (codec.window.applied(past, spec.vectors(act(*at[1:]))) for act in (original, small))
    choices, shifts = (theirs - ours).abs().split([spec.options, spec.numbers], -1)
    if spec.options:
        parts.append(f"{choices.any(-1).float().mean():.1%} of its choices differ from the original's")
    if spec.numbers:
        parts.append(
            f"its actions are {shifts.mean() / 2:.2%} of their range from the original's on average, "
            f"and {shifts.max() / 2:.1%} at most"
        )
    return "; ".join(parts)
