"""The run folder: files, logs, checkpoints and evaluation."""
