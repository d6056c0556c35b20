"""The compiled loops of the page."""
