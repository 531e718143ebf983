"""Models that are fitted to replay."""
