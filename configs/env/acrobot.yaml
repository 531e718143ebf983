env: {id: Acrobot-v1}
methods:
  # Random play almost never reaches the goal, and until then every step pays the same.
  deep: {steps: 5000, model: {curiosity: 0.3}}
