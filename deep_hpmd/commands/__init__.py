"""What `deep-hpmd` can do, one file a command."""
