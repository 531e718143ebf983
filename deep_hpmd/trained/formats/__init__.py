"""The files that a policy is exported as. All are traced from the code that `predict` runs."""
