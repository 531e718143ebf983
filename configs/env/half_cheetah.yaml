env: {id: HalfCheetah-v5}
methods:
  deep:
    h: 2
    steps: 50000
    gamma: 0.985
    # A cheetah that falls on its back stays there, and would learn to run like that.
    replay: {warmup: 1000, gather: 50, explore: 0.0, recency: 1.5, cut: 20, lengthen: 0.8}
    model: {encoder: identity, outcomes: 1, width: 256, unroll: 1, updates: 50, batch: 256, rate: 0.004}
    leaf: {width: 128, horizon: 20, trace: 0.93, states: 512, updates: 40, rate: 0.003}
    lookahead: {width: 1}
    sampler: {states: 1024}
    critic: {width: 128, updates: 40, batch: 256, rate: 0.004, curvature: 2.0}
    policy: {window: 28, min_std: 0.35}
    stepsize: {eta: 1.5, per_state: true}
