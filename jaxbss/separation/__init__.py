"""From a recording to its sources: whole, in batches, or block by block."""
