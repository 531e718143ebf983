env: {id: LunarLander-v3}
methods:
  deep:
    h: 2
    gamma: 0.995
    replay: {warmup: 500, gather: 75, explore: 0.0, recency: 1.5, cut: 400}
    model: {encoder: identity, outcomes: 1, unroll: 1, updates: 50, batch: 256, rate: 0.004}
    leaf: {width: 128, horizon: 50, trace: 0.98, updates: 60, rate: 0.003}
    lookahead: {width: 1}
    critic: {width: 128, updates: 40, rate: 0.004}
    policy: {beta: 0.95, window: 40}
    # The bonus needs half a second with the engines off, and the advantage of each such step is tiny.
    stepsize: {per_state: true}
