"""What a result remembers for later runs: denied ids, verdicts, kept records and answers files."""
