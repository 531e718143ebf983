env: {id: deep_hpmd/Catch-v0}
