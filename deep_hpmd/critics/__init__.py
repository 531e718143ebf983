"""Function classes that are fitted to the estimates of Q_h."""
