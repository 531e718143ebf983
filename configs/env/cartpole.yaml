env: {id: CartPole-v1}
methods:
  deep: {steps: 3000}
