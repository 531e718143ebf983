"""`run.policy`: pi_k in the environment's own terms."""

import numbers
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch

from deep_hpmd.assembly.feedback import linear_policy
from deep_hpmd.assembly.policy import build_critic, build_policy
from deep_hpmd.assembly.task import TaskInfo
from deep_hpmd.config.schema import Config
from deep_hpmd.config.usage import Usage
from deep_hpmd.data.window import Window
from deep_hpmd.deep.nn.widening import length_read, widened
from deep_hpmd.deep.policy.regularised import PriorRegularisedPolicy
from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.errors import UserError
from deep_hpmd.feedback.loops import Loops
from deep_hpmd.feedback.policy import LinearPolicy
from deep_hpmd.feedback.search import QuadraticCritic
from deep_hpmd.hpmd.distributions import Categorical
from deep_hpmd.hpmd.pairs import Pairs, States, listed_pairs
from deep_hpmd.hpmd.precision import full_precision
from deep_hpmd.hpmd.protocols import Policy, Record, Regressor
from deep_hpmd.hpmd.state import to_device
from deep_hpmd.hpmd.streams import Streams
from deep_hpmd.store.folder import RunFolder
from deep_hpmd.trained.export import saver
from deep_hpmd.trained.model import paired
from deep_hpmd.trained.reader import LEFT_OUT, Reader


class TrainedPolicy:
    """pi_k, recovered from a run's stored parameters. It runs on the CPU, with no model or environment.

    Its methods take one of the environment's own observations or a batch, and return NumPy arrays.

    Attributes:
        iteration: Its k.
    """

    def __init__(self, folder: RunFolder, config: Config, task: TaskInfo, iteration: int, last: int) -> None:
        self.iteration = iteration
        self._folder, self.config, self._first_task, self._last = folder, config, task, last
        self.task = task = as_stored(task, folder, iteration)
        self._generator = torch.Generator().manual_seed(config.seed)
        streams = Streams(config.seed, self._generator.device)
        self._read = Reader(task)
        self._critic: Regressor
        self._policy: Policy
        if task.loops:
            self._policy = law = linear_policy(config, task, streams.device)
            self._critic = QuadraticCritic(law.layout)
        else:
            self._critic = critic = build_critic(Usage(config), task, streams["critic"])
            self._policy = build_policy(Usage(config), task, critic, streams)
        self._records = recover(self._policy, folder, iteration, task.codec.window, self._generator.device)

    def at(self, k: int) -> "TrainedPolicy":
        """Another policy of the same run, read from its folder.

        Args:
            k: From 0, the initial policy, to the run's last iteration.

        Returns:
            pi_k, a `TrainedPolicy`.
        """
        if isinstance(k, bool) or not isinstance(k, numbers.Integral) or not 0 <= int(k) <= self._last:
            raise UserError(f"There is no policy {k!r}. Give an iteration from 0 to {self._last}.")
        return TrainedPolicy(self._folder, self.config, self._first_task, int(k), self._last)

    @torch.no_grad()
    @full_precision()
    def predict(
        self,
        observation: Any,
        state: Any = LEFT_OUT,
        episode_start: Any = None,
        deterministic: bool = False,
        action_masks: Any = None,
    ) -> tuple[Any, np.ndarray | None]:
        """Choose actions. Stable-Baselines3's `evaluate_policy` can call this.

        Args:
            observation: One observation or a batch.
            state: What the last call returned, or None to begin an episode. A policy with memory needs it.
            episode_start: With memory, a flag for each observation: true drops its state.
            deterministic: Take the most likely action instead of drawing one.
            action_masks: The legal actions, [A] or [B, A]. They are not needed if the observation holds
                them, or if they belong to a finite MDP, whose masks are stored with the run.

        Returns:
            (action, state), for one observation or for the batch. The state is None without memory.
        """
        at, batched = self._read(observation, action_masks, state, episode_start)
        family, pi, listed = self._policy.update.family, self._pi(at), None
        if at.legal is not None and self.task.codec.spec.choices:
            listed = self._listed("predict")
            family, pi = Categorical(len(listed)), self._joint(at, pi, listed)
        chosen = family.mode(pi) if deterministic else family.sample(pi, self._generator)
        return self._read.answer(at, chosen if listed is None else listed[chosen], batched)

    @torch.no_grad()
    @full_precision()
    def probabilities(self, observation: Any, action_masks: Any = None, state: Any = None) -> np.ndarray:
        """The probability of each discrete action.

        Args:
            observation: One observation or a batch.
            action_masks, state: As for `predict`.

        Returns:
            pi_k(a | s), [A] or [B, A], over the joint actions.
        """
        listed = self._listed("probabilities")
        at, batched = self._read(observation, action_masks, state)
        probabilities = self._joint(at, self._pi(at), listed).exp().numpy()
        return probabilities if batched else probabilities[0]

    @torch.no_grad()
    @full_precision()
    def q_values(
        self, observation: Any, action: Any = None, action_masks: Any = None, state: Any = None
    ) -> np.ndarray:
        """The estimate of Q_h that the step to pi_k used, in the reward's own units. pi_0 has none.

        An illegal action is worth minus infinity. A table gives a state's latest estimate, or else 0.

        Args:
            observation: One observation or a batch.
            action: One action or a batch. Leave it out for every discrete action.
            action_masks, state: As for `predict`.

        Returns:
            [] or [B] for the given actions, and without them [A] or [B, A].
        """
        codec, listed = self.task.codec, self.task.codec.listed_actions()
        if action is None and listed is None:
            raise UserError(
                "These actions are continuous or too many, not discrete ones to list. "
                "Ask q_values(observation, action)."
            )
        if not self._records:
            raise UserError("pi_0 has taken no step, so it has no Q values. Ask at(1) or a later policy.")
        at, batched = self._read(observation, action_masks, state)
        if action is not None:
            at, actions, batched = paired(codec, at, batched, action)
            actions = codec.window.moves(codec.window.past_of(at.observations), actions)
        if listed is None:
            pairs = Pairs(at, actions[:, None], torch.ones(len(actions), 1, dtype=torch.float32))
            q = self._critic.predict(self._records[-1], pairs)[:, 0]
        else:
            q = self._critic.predict(self._records[-1], listed_pairs(at, listed))
            q = q if at.legal is None else q.masked_fill(~at.legal, -torch.inf)
            if action is not None:
                places = (actions @ listed.T).argmax(-1) if codec.spec.choices else actions
                q = q.gather(1, places[:, None])[:, 0]
        return q.numpy() if batched else q.numpy()[0]

    @full_precision()
    def export(self, file: str | os.PathLike[str], weights: int | None = None) -> str | None:
        """Save the deterministic policy as a program that runs without this package.

        Args:
            file: A name that ends in .onnx gives ONNX, one in .c gives C with a header beside it, and any
                other a file for `torch.export.load`.
            weights: First distil the policy into a network of at most so many, unless it has no more.

        Returns:
            With `weights`, a report of how near the network comes to the policy.

        Raises:
            UserError: If the format cannot hold the policy, or the network is clearly worse in the model.
        """
        from deep_hpmd.trained.small.distil import distil  # it needs the run, which holds this policy

        save = saver(self._folder, self.task, self.config, Path(file).expanduser())
        greedy, report = (self.greedy, None) if weights is None else distil(self, weights)
        save(greedy)
        return report

    def greedy(self, rows: torch.Tensor, legal: torch.Tensor | None) -> torch.Tensor:
        """The most likely actions, in the learner's terms. Not public."""
        return self._policy.update.family.mode(self._policy(rows, legal))

    def law_for(self, codec: Codec) -> LinearPolicy | None:
        """This policy, if it is a linear law that can serve those spaces as it is. Not public."""
        own = self.task.codec
        alike = own.action_space == codec.action_space and own.window.length == codec.window.length
        return self._policy if alike and isinstance(self._policy, LinearPolicy) else None

    def _listed(self, method: str) -> torch.Tensor:
        if (listed := self.task.codec.listed_actions()) is None:
            raise UserError(
                f"`{method}` needs discrete actions, and these are continuous or too many. Use `predict`."
            )
        return listed

    def _pi(self, at: States) -> torch.Tensor:
        return self._policy(at.observations, None if self.task.codec.spec.choices else at.legal)

    def _joint(self, at: States, pi: torch.Tensor, listed: torch.Tensor) -> torch.Tensor:
        """The log-probabilities [B, A] of the listed actions. A factored policy's are sums."""
        if not self.task.codec.spec.choices:
            return pi
        return Categorical(len(listed)).from_outputs(pi @ listed.T.to(pi), at.legal)


def as_stored(task: TaskInfo, folder: RunFolder, k: int) -> TaskInfo:
    """The task as pi_k reads it."""
    if folder.has_initial() and "law" in (initial := folder.initial()):
        return task.regulating(Loops.of(initial))
    return task.remembering(stored_length(folder, k, task.codec.window))


def stored_length(folder: RunFolder, k: int, first: Window) -> int:
    """The steps that pi_k remembers, in a run that began with the window `first`."""
    return length_read(folder.critic(k - 1) if k else folder.initial() if folder.has_initial() else {}, first)


def recover(policy: Policy, folder: RunFolder, k: int, window: Window, device: torch.device) -> list[Record]:
    """Make `policy`, which reads `window`, pi_k from the folder's critics, and return those."""
    first = 0 if policy.memory is None else max(k - policy.memory, 0)
    records = [to_device(widened(folder.critic(j), window), device) for j in range(first, k)]
    if isinstance(policy, PriorRegularisedPolicy | LinearPolicy) and (k or folder.has_initial()):
        policy.initial = to_device(widened(folder.initial(), window), device)
    policy.recover(k, records)
    return records
