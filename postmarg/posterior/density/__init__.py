"""A density with its errors, and the probabilities, modes and regions that follow from it."""
