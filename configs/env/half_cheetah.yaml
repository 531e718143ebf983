env: {id: HalfCheetah-v5}
methods:
  deep:
    steps: 50000
    gamma: 0.98
    # A cheetah that falls on its back stays there, and would learn to run like that.
    replay: {warmup: 1000, gather: 50, explore: 0.0, cut: 20, lengthen: 0.6}
    model: {encoder: identity, outcomes: 1, width: 192, unroll: 1, updates: 30, batch: 256}
    leaf: {width: 128, horizon: 12, trace: 0.9, states: 512, rate: 0.003}
    lookahead: {width: 1}
    critic: {width: 128, rate: 0.004}
    policy: {beta: 0.9, window: 20, min_std: 0.35}
    stepsize: {eta: 1.5, per_state: true}
