"""The steppable run, its drivers, and its measurements."""
