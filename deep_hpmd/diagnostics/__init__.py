"""Measurements that the learner never sees: the gap, the bounds' verdict, and estimates from logs."""
