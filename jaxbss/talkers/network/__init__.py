"""A small network that knows speech from other sounds. `docs/networks.md` is its model card."""
