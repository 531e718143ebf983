"""Exact ways to hold pi_k."""
