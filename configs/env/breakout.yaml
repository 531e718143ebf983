env: {id: "minatar.gym:MinAtar/Breakout-v1", retrace: true}
evaluation: {copies: 10}
methods:
  deep:
    h: 6
    steps: 100000
    gamma: 0.98
    replay: {warmup: 1000, gather: 200, explore: 0.0}
    model: {encoder: identity, width: 32, updates: 20, batch: 64, rate: 0.01}
    leaf: {horizon: 20, trace: 0.95, states: 192, updates: 50, rate: 0.002}
    lookahead: {width: 1}
    critic: {updates: 50, rate: 0.003}
    policy: {beta: 0.85, window: 12}
    stepsize: {eta: 1.0, per_state: true}
