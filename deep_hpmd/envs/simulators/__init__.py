"""A Gymnasium environment as a model to plan in."""
