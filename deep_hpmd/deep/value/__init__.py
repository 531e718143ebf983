"""The value and the prior at the leaves of a search."""
