"""Quality on varied scenes: every method, each stage of `auto`, and the other libraries."""
