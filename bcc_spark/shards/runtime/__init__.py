"""What the algorithms above one batch run on: records, steps and plans."""
