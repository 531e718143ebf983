"""Readers of logs: `read_logs` turns arrays, a table or a Minari dataset into steps."""

from deep_hpmd.data.logs.read import Logs, read_logs
from deep_hpmd.data.logs.spaces import Bounds, Choices

__all__ = ["Bounds", "Choices", "Logs", "read_logs"]
