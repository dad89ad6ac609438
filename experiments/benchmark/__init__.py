"""Speed and memory, as ratios to the other libraries in the same run."""

# Without these, page faults slow the NumPy libraries several times over.
ALLOCATOR = {"MALLOC_MMAP_THRESHOLD_": "2000000000", "MALLOC_TRIM_THRESHOLD_": "4000000000"}
