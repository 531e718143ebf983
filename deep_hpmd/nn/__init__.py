"""Small networks, and the scaling of their inputs."""
