"""Real steps: the journal, replay, and transitions in the environment's own units."""
