"""What all else builds on: options, errors, arrays, hashing, and how work runs on either engine."""
