# PMD-MCTS (the paper's appendix): tree search in a simulator, and updates only at visited states.
h: 4
gamma: 0.99
steps: 2000
model: simulator
replay: {capacity: 1000, warmup: 0, gather: 50, recency: 1.0, cut: null}
sampler: {name: replay, states: 128}
lookahead: {name: mcts, simulations: 16, samples: 4}
leaf: {name: rollouts, rollouts: 8, horizon: 100}
critic: {name: table, ridge: 0.0}
policy: {name: table, beta: 1.0, window: null}
stepsize: {name: constant, eta: 1.0, normalize: false, per_state: false}
evaluation: {max_steps: 1000}
