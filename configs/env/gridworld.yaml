env: {id: deep_hpmd/Gridworld-v0}
