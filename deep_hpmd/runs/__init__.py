"""The run folder: its files, formats and migrations."""
