"""Tables and linear functions that are fitted to the estimates of Q_h."""
