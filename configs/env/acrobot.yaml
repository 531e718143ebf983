env: {id: Acrobot-v1}
methods:
  deep: {steps: 3000}
