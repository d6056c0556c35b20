"""How work runs on either engine: tables to scan and map, and steps that send records to shards."""
