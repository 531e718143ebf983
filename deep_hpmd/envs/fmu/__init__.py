"""A co-simulation FMU as an environment, through FMPy."""
