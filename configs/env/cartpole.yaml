env: {id: CartPole-v1}
methods:
  deep:
    h: 5
    steps: 3000
    replay: {warmup: 50, gather: 25, explore: 0.0}
    model: {latents: 8, outcomes: 1, width: 32, unroll: 1, updates: 6, batch: 96, rate: 0.015}
    # A drift to the edge costs only a hundred steps later, so values need long rollouts.
    leaf: {horizon: 50, trace: 0.98, states: 128, updates: 15, rate: 0.006}
    lookahead: {width: 1}
    # `ridge`, `features`, `pool` and `tolerance` serve critic=linear and sampler=design.
    critic: {updates: 12, ridge: 1.0e-5}
    features: {name: rbf, order: 3}
    sampler: {states: 256, pool: 1024, tolerance: 0.5}
