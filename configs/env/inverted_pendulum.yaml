env: {id: InvertedPendulum-v5}
methods:
  deep: {steps: 3000}
