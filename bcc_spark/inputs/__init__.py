"""What a run is given, as Arrow tables: columns, validation, ids and keys. No Spark here."""
