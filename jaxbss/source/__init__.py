"""Source models: what the power of one source looks like."""
