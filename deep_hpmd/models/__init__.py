"""Transition tables, simulators and the learned model, behind one interface."""
