"""The linear parts of the learner, for loops that a controller already holds close to their set points."""
