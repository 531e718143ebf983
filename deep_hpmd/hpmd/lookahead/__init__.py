"""Estimators of Q_h = r + gamma P T^(h-1) V^pi."""
