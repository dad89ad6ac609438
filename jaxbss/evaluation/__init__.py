"""Examples × methods × seeds to a table of scores, and its summary."""
