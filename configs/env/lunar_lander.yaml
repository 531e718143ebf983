env: {id: LunarLander-v3}
methods:
  deep: {steps: 20000}
