"""Tables with a column per scalar, or a row per value."""
