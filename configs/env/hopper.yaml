env: {id: Hopper-v5}
methods:
  deep: {steps: 50000}
