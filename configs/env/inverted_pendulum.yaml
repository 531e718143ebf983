env: {id: InvertedPendulum-v5}
methods:
  deep:
    steps: 3000
    replay: {warmup: 50, gather: 25, explore: 0.0}
    model: {encoder: identity, outcomes: 1, width: 64, unroll: 1}
    leaf: {horizon: 50, trace: 0.98}
    lookahead: {width: 1}
    sampler: {states: 256}
    policy: {beta: 0.85, window: 16}
