env: {id: deep_hpmd/Queue-v0}
gamma: 0.9
methods:
  # The tight bound can be 1 / ((1 - gamma)(1 - gamma^h)) times the gap. This h brings that near its least.
  linear: {h: 32, iterations: 10, features: {name: polynomial}}
