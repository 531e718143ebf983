# Hydra's own settings. It composes only what the command line gives; deep_hpmd/config/resolve.py lays
# that over the presets in method/ and env/, exactly as it does for a call from Python.
defaults:
  - _self_
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

# A run writes its own folder, so Hydra has nothing to add to it.
hydra:
  output_subdir: null
  run:
    dir: .
  job:
    name: deep_hpmd
    chdir: false
