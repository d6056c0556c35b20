"""Explanations, the HTML page and printed summaries, from scans that bring little to the driver."""
