env: {id: deep_hpmd/DeepSea-v0}
