"""All that differs between running in this process and on Spark."""
