"""Ways to hold pi_k."""
