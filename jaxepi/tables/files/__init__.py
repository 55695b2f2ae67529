"""Step 1, bytes: `sources` finds them, perhaps by a `download`, and `decoding` makes text UTF-8."""
