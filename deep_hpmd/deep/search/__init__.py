"""Where a learned model is searched, and the searches that need one."""
