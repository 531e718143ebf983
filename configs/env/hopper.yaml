env: {id: Hopper-v5}
methods:
  deep:
    steps: 50000
    replay: {warmup: 1000, gather: 50, explore: 0.0, cut: 300}
    model: {encoder: identity, outcomes: 1, width: 192, unroll: 3, updates: 30, batch: 96, rate: 0.003}
    leaf: {width: 128, horizon: 30, trace: 0.96, updates: 40, rate: 0.003}
    lookahead: {width: 1}
    sampler: {actions: 6}
    critic: {width: 128, updates: 30, rate: 0.004}
    policy: {beta: 0.96, window: 48}
    stepsize: {eta: 0.6, per_state: true}
