"""Audio in and out, and what else is kept on disk."""
