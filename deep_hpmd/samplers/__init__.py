"""Where Q_h is estimated: all pairs, a design, or replay."""
