"""A small network that knows speech from other sounds. `docs/network.md` is its model card."""
