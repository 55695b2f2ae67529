"""`result` is what every analysis returns. `new_counts` serves the topics that work on new counts."""
