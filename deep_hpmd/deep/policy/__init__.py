"""The neural critic, and the policies that networks hold or start."""
