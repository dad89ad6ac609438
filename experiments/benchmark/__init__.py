"""Speed and memory, as ratios to the other libraries in the same run."""
