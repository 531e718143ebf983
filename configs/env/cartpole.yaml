env: {id: CartPole-v1}
methods:
  deep: {steps: 4000}
