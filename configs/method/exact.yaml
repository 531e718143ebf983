# Exact h-PMD (Section 4): Bellman sweeps over a transition table.
h: 3
gamma: 0.99
iterations: 100
model: simulator
sampler: all
lookahead: exact
leaf: {name: solve, horizon: null}
critic: {name: table, ridge: 0.0}
policy: {name: table, beta: 1.0, window: null}
stepsize: {name: adaptive, eta: 1.0, normalize: false, per_state: false}
evaluation: {every: 0, max_steps: 1000}
