"""Mirror maps, step sizes, distributions and the design: mathematics, and the terms that all parts share."""
