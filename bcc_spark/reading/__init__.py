"""From a path, a glob or a table's name to rows: formats, files and lakehouse tables."""
