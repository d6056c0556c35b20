"""Explanations and the HTML page, from bounded aggregates over a stored result."""
