"""Asking people about pairs: on a page, or through a spreadsheet."""
