"""``update``: a result's kept input is edited, and the region of the change is searched again."""
