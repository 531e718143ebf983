env: {id: CartPole-v1}
methods:
  deep:
    steps: 5000
    replay: {gather: 50, explore: 0.0}
    model: {updates: 15}
    # A drift to the edge costs only a hundred steps later, so values need long rollouts.
    leaf: {updates: 40, horizon: 50, trace: 0.98}
    stepsize: {eta: 0.4}
    # For critic=linear and sampler=design.
    features: {name: rbf, order: 3}
    critic: {ridge: 1.0e-5}
    sampler: {pool: 1024, tolerance: 0.5}
