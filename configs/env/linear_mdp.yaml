env: {id: deep_hpmd/LinearMDP-v0}
methods:
  exact: {gamma: 0.9}
  monte_carlo: {gamma: 0.9}
  mcts: {gamma: 0.9}
  # The bound divides the targets' error by (1 - gamma)(1 - gamma^h). These sizes keep it informative with a
  # tree that is small enough for any number of states.
  linear: {gamma: 0.75, h: 2, iterations: 12, lookahead: {samples: 64}, leaf: {rollouts: 2}}
