env: {id: Acrobot-v1}
methods:
  deep:
    steps: 3000
    replay: {gather: 50, explore: 0.0}
    # Random play almost never reaches the goal, and until then every step pays the same.
    model: {curiosity: 0.3, encoder: identity, outcomes: 1, width: 64, unroll: 1}
    lookahead: {width: 1}
