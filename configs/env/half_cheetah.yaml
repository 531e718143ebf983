env: {id: HalfCheetah-v5}
methods:
  deep: {steps: 50000}
