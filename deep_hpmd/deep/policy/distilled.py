"""`policy=distilled`: one network, fitted at each iteration to the mirror step from itself."""

from collections.abc import Sequence

import torch
from torch import Tensor

from deep_hpmd.data.spec import Spec
from deep_hpmd.deep.nn.networks import ObservationNetwork, draw
from deep_hpmd.deep.nn.scaling import Inputs
from deep_hpmd.deep.nn.trainer import Trainer
from deep_hpmd.deep.policy.settings import NetworkSettings
from deep_hpmd.hpmd.pairs import Pairs
from deep_hpmd.hpmd.protocols import Critic, Record, Theta
from deep_hpmd.hpmd.update import Update

_PREFIX = "policy."


class DistilledPolicy:
    memory: int | None = 1
    saved = ("inputs", "trainer")

    def __init__(
        self,
        update: Update,
        critic: Critic,
        spec: Spec,
        settings: NetworkSettings,
        generator: torch.Generator,
    ) -> None:
        self.update, self.critic, self.settings, width = update, critic, settings, settings.width
        self.inputs = Inputs(spec, generator.device, forget=0.05)
        self.network = ObservationNetwork("network", self.inputs, [width, width, update.family.width], last=0)
        self.trainer = Trainer("critic", self.network.initial(generator), settings, settings.updates / 3)
        self.recover(0, [])

    def recover(self, iteration: int, records: Sequence[Record]) -> None:
        entries = records[-1].items() if records else ()
        self.weights = {name.removeprefix(_PREFIX): x for name, x in entries if name.startswith(_PREFIX)}
        self.iteration = iteration

    def __call__(self, observations: Tensor, legal: Tensor | None) -> Tensor:
        if not self.weights:
            return self.update.initial(observations, legal)
        return self.update.family.from_outputs(self.network(self.weights, observations).double(), legal)

    def improve(self, theta: Theta, pairs: Pairs, generator: torch.Generator) -> Record:
        (_, observations, legal), family = pairs.at, self.update.family
        scores = self.critic.scores([theta])(observations)[0]
        wanted = self.update.step(self.iteration, self(observations, legal), scores, legal, theta["log_eta"])
        scaling = self.inputs.update(observations)
        prepared = self.network.prepare(observations, scaling)
        with self.trainer.fitting():
            for rows in draw(pairs.weights.sum(-1), self.settings.updates, self.settings.batch, generator):
                outputs = self.network.forward(self.trainer.weights, *(x[rows] for x in prepared)).double()
                pi = family.from_outputs(outputs, None if legal is None else legal[rows])
                self.trainer.step(family.divergence(wanted[rows], pi).mean())
        weights = self.trainer.frozen() | {"scaling": scaling}
        record = theta | {_PREFIX + name: x for name, x in weights.items()}
        self.recover(self.iteration + 1, [record])
        return record
