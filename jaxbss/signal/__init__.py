"""Signal processing that knows no model."""
