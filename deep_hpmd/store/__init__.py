"""The run folder, and the upgrade of those that earlier releases wrote."""
