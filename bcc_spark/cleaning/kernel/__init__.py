"""The compiled loops of the clean table."""
