"""The paper. Begin at `iteration.py`, and find in `protocols.py` what each of its parts does."""
