"""The compiled loops of learning."""
