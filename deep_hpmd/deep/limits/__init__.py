"""Limits and costs in the learned model: their prices in planning, and the guard on real actions."""
