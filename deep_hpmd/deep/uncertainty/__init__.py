"""What a policy makes of the steps that the model does not know."""
