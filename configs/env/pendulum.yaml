env: {id: Pendulum-v1}
methods:
  deep: {steps: 2000, gamma: 0.98, sampler: {states: 256}}
