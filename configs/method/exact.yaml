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
# Under a cost_limit. The projection forgets the steps taken at a wrong lambda, which KL logits add up.
limited:
  iterations: 300
  mirror: euclidean
  stepsize: {name: constant, eta: 5.0}
  multiplier: {least_gain: 0.0, rise: 3.0}
