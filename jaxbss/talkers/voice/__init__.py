"""The voice model: a speaker embedding, by which people are known wherever they sit."""
