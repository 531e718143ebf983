"""Settings: their schema, and how presets and overrides resolve."""
