# Deep h-PMD: search in a learned model, a neural critic on replay. One setting serves every task.
h: auto
gamma: auto
replay: {warmup: 50, gather: auto, explore: 0.0, recency: 2.0, cut: auto, candidates: auto}
sampler: {states: auto, actions: auto}
lookahead: {width: 1}
leaf: {horizon: auto}
critic: {ridge: 1.0e-5}
policy: {beta: 0.8, window: 14, min_std: auto}
stepsize: {eta: 2.0, warmup: auto, per_state: true}
