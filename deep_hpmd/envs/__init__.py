"""The boundary with Gymnasium, and the built-in environments."""
