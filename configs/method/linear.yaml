# h-PMD with linear features (Section 6): Algorithm 1 on a Kiefer-Wolfowitz design, and least squares.
h: 2
gamma: 0.99
iterations: 20
model: simulator
sampler: {name: design, pool: 2048}
lookahead: {name: monte_carlo, samples: 16}
leaf: {name: rollouts, rollouts: 16, horizon: null}
critic: {name: linear, ridge: 0.0}
policy: {name: on_demand, beta: 1.0, window: null}
# One step size for all states would need a maximum over all states.
stepsize: {name: adaptive, per_state: true, eta: 1.0, normalize: false}
evaluation: {every: 0, max_steps: 1000}
# Under a cost_limit. Short steps average the noise.
limited:
  iterations: 100
  stepsize: {name: constant, eta: 0.5}
