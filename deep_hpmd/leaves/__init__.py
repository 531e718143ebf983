"""Estimators of V^pi at the leaves of a lookahead."""
