"""The steppable run, its drivers, and evaluation."""
