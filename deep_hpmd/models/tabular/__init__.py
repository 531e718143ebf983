"""Finite MDPs, whose expectations are known."""
