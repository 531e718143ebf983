"""Nodes a second of the searches, beside mctx's compiled search and the bare network, on one core.

python benchmarks/search_speed.py          (needs the `benchmarks` extra)

A node is one step of a 35-128-128-37 ReLU network: 32 latents and 3 actions in; latents, a reward, a value
and a prior out. The contenders take turns, and each one's best round counts.
"""

import multiprocessing
import os
import resource
import time

import torch

from deep_hpmd.deep.nn.networks import MLP
from deep_hpmd.hpmd.distributions import Categorical
from deep_hpmd.hpmd.lookahead.beam import BeamLookahead
from deep_hpmd.hpmd.lookahead.mcts import MctsLookahead
from deep_hpmd.hpmd.lookahead.tree import NETWORK_BATCH, Tree
from deep_hpmd.hpmd.protocols import Model, Transition

LATENTS, ACTIONS, ROOTS, DEPTH, SIMULATIONS, WIDTH = 32, 3, 512, 5, 32, 4
NETWORK = MLP("model", [LATENTS + ACTIONS, 128, 128, LATENTS + 2 + ACTIONS])
GENERATOR = torch.Generator().manual_seed(0)
WEIGHTS = NETWORK.initial(GENERATOR)


class Network(Model):
    """A state is the network's whole output, so that the value comes with the step, as it does in mctx."""

    deterministic, calls, one_hot = True, 0, torch.eye(ACTIONS)

    def step(self, states, actions, generator):
        self.calls += len(states)
        outputs = NETWORK(
            WEIGHTS, torch.cat([states[:, :LATENTS], self.one_hot.index_select(0, actions)], -1)
        )
        return Transition(outputs, outputs[:, LATENTS], torch.ones(len(states)))

    def legal(self, states):
        return None


def ours(search, budget, h=DEPTH, bfloat16=False, batch=NETWORK_BATCH):
    model = Network()
    tree = Tree(
        model,
        lambda states, _: states[:, LATENTS + 1],
        Categorical(ACTIONS),
        0.99,
        h,
        1,
        ACTIONS,
        batch,
        bfloat16,
    )
    roots = torch.randn(ROOTS, NETWORK.sizes[-1], generator=GENERATOR).repeat_interleave(ACTIONS, 0)

    def run():
        model.calls = 0
        search(tree, budget)(roots, torch.arange(ACTIONS).repeat(ROOTS), GENERATOR)
        return model.calls

    return run


def bare(batch, dtype):
    weights, inputs = (
        {name: x.to(dtype) for name, x in WEIGHTS.items()},
        torch.randn(batch, LATENTS + ACTIONS).to(dtype),
    )

    def run():
        for _ in range(2**15 // batch):
            NETWORK(weights, inputs)
        return 2**15

    return run


def peer():
    os.environ["JAX_PLATFORMS"] = "cpu"
    import jax
    import jax.numpy as jnp
    import mctx

    layers = [tuple(jnp.asarray(WEIGHTS[name].numpy()) for name in layer) for layer in NETWORK.layers]

    def step(layers, _key, actions, latents):
        x = jnp.concatenate([latents, jax.nn.one_hot(actions, ACTIONS)], -1)
        for weight, bias in layers[:-1]:
            x = jax.nn.relu(x @ weight + bias)
        x = x @ layers[-1][0] + layers[-1][1]
        reward, value, prior = x[:, LATENTS], x[:, LATENTS + 1], x[:, LATENTS + 2 :]
        return mctx.RecurrentFnOutput(
            reward=reward, discount=jnp.full_like(reward, 0.99), prior_logits=prior, value=value
        ), x[:, :LATENTS]

    @jax.jit
    def search(layers, key, latents):
        root = mctx.RootFnOutput(
            prior_logits=jnp.zeros((ROOTS, ACTIONS)), value=jnp.zeros(ROOTS), embedding=latents
        )
        return mctx.gumbel_muzero_policy(layers, key, root, step, SIMULATIONS, max_depth=DEPTH).action_weights

    key = jax.random.key(0)
    latents = jax.random.normal(key, (ROOTS, LATENTS))

    def run():
        search(layers, key, latents).block_until_ready()
        return ROOTS * SIMULATIONS

    return run


def best_rates(contenders, rounds=25):
    rates = dict.fromkeys(contenders, 0.0)
    for _ in range(rounds):
        for name, run in contenders.items():
            started = time.perf_counter()
            rates[name] = max(rates[name], run() / (time.perf_counter() - started))
    return rates


def depth_cost(h):
    """Milliseconds, and the megabytes that the search adds to a new process's peak."""
    torch.set_num_threads(1)
    ours(BeamLookahead, WIDTH, 1)()
    run, before = ours(BeamLookahead, WIDTH, h), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    seconds = run() / best_rates({h: run}, 3)[h]
    return 1000 * seconds, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024


def main():
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})  # JAX has no setting for its threads
    torch.set_num_threads(1)
    print("| h | ms | added MB |\n|---|---|---|")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for h in (5, 10, 20, 40, 80):
            print("| {} | {:.0f} | {:.0f} |".format(h, *pool.apply(depth_cost, (h,))))
    contenders = {"mctx": peer(), "beam, float32": ours(BeamLookahead, WIDTH)}
    contenders["mcts, float32"] = ours(MctsLookahead, SIMULATIONS, batch=4 * NETWORK_BATCH)
    dtypes = [torch.float32]
    if torch.cpu._is_avx512_bf16_supported():
        contenders["beam, bfloat16"] = ours(BeamLookahead, WIDTH, bfloat16=True)
        dtypes.append(torch.bfloat16)
    networks = {(dtype, batch): bare(batch, dtype) for dtype in dtypes for batch in (512, 1024, 2048, 4096)}
    rates = best_rates(contenders | networks)
    rows = {name: rates[name] for name in contenders}
    for dtype in dtypes:
        rows[f"bare network, {str(dtype).removeprefix('torch.')}"] = max(
            rates[key] for key in networks if key[0] == dtype
        )
    print("\n| | million nodes a second | over mctx |\n|---|---|---|")
    for name, rate in rows.items():
        print(f"| {name} | {rate / 1e6:.2f} | {rate / rates['mctx']:.2f} |")


if __name__ == "__main__":
    main()
