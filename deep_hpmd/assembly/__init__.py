"""From a config and a task to the loop's parts, users' own included."""
