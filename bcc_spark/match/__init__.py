"""Matching: from raw rows to scored pairs, and clusters compared as wholes.

``in_process.match`` shows the steps in order, and ``features`` lists what a model weighs.
"""
