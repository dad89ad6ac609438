"""The paper's experiments and the benchmarks. Run them from the root of the repository."""
