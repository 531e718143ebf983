env: {id: deep_hpmd/Queue-v0}
methods:
  exact: {gamma: 0.9}
  monte_carlo: {gamma: 0.9}
  # The tight bound can be 1 / ((1 - gamma)(1 - gamma^h)) times the gap. This h brings that near its least.
  linear: {gamma: 0.9, h: 32, iterations: 10, features: {name: polynomial}}
