env: {id: "minatar.gym:MinAtar/Breakout-v1", retrace: true}
methods:
  deep: {steps: 100000}
