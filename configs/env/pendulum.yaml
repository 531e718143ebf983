env: {id: Pendulum-v1}
methods:
  deep: {steps: 2000}
