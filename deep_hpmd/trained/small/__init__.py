"""`--weights`: one small network in the place of a policy."""
