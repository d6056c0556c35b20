"""The compiled loops of a lookup."""
