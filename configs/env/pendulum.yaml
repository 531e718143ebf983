env: {id: Pendulum-v1}
methods:
  deep:
    steps: 2000
    gamma: 0.98
    replay: {gather: 25, explore: 0.0}
    model: {encoder: identity, outcomes: 1, width: 64, unroll: 1}
    lookahead: {width: 1}
    sampler: {states: 256}
    policy: {beta: 0.85, window: 16}
