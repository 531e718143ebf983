"""The paper's bounds, for use before a run."""

from deep_hpmd.hpmd.bounds import (
    SampleSizes,
    estimation_error,
    exact_bound,
    inexact_bound,
    linear_bound,
    sample_sizes,
)

__all__ = ["SampleSizes", "estimation_error", "exact_bound", "inexact_bound", "linear_bound", "sample_sizes"]
