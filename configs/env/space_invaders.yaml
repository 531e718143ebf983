env: {id: "minatar.gym:MinAtar/SpaceInvaders-v1", retrace: true}
methods:
  deep: {steps: 100000}
