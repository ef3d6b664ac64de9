"""The models of an artifact. Each can clean a stretch of the signals, and can be stored as arrays."""
