"""What the public functions do with pandas frames, and on Spark: set a workspace up, and wrap."""
