env: {id: deep_hpmd/LinearMDP-v0}
gamma: 0.9
