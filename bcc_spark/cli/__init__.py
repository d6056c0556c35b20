"""The command: parse, start Spark, call the package, print."""
