env: {id: "minatar.gym:MinAtar/SpaceInvaders-v1", retrace: true}
evaluation: {copies: 10}
methods:
  deep:
    h: 2
    steps: 100000
    gamma: 0.98
    replay: {warmup: 1000, gather: 200, explore: 0.0}
    model: {encoder: identity, width: 32, updates: 50, batch: 64, rate: 0.01}
    leaf: {horizon: 20, trace: 0.95, states: 128, updates: 40}
    lookahead: {width: 1}
    critic: {updates: 50}
    policy: {beta: 0.85, window: 12}
    stepsize: {eta: 2.0, per_state: true}
