"""Finite MDPs and their solvers."""
