"""The algorithms above one batch, as steps on arrays. An runner runs them; no Spark is here."""
