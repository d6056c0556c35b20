"""Rows as files: CSV, JSON, Parquet and workbooks."""
