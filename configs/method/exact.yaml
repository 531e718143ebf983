# Exact h-PMD (Section 4): Bellman sweeps over a transition table.
iterations: 100
model: simulator
sampler: all
lookahead: exact
leaf: {name: solve, horizon: null}
critic: table
policy: {name: table, beta: 1.0, window: null}
stepsize: {name: adaptive, eta: 1.0, normalize: false}
evaluation: {every: 0, max_steps: 1000}
