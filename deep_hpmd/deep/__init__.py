"""The neural parts, for tasks that have no table and no simulator."""
