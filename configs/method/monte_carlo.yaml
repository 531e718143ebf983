# Inexact h-PMD (Section 5): Algorithm 1 on a generative model, at every pair.
h: 3
gamma: 0.99
iterations: 50
model: simulator
sampler: all
lookahead: {name: monte_carlo, samples: 16}
leaf: {name: rollouts, rollouts: 16, horizon: null}
critic: {name: table, ridge: 0.0}
policy: {name: table, beta: 1.0, window: null}
stepsize: {name: adaptive, eta: 1.0, normalize: false, per_state: false}
evaluation: {every: 0, max_steps: 1000}
# Under a cost_limit. Short steps average the noise.
limited:
  iterations: 100
  stepsize: {name: constant, eta: 0.5}
