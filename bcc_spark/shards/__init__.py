"""The algorithms above one batch, as steps on arrays. An engine runs them; no Spark is here."""
