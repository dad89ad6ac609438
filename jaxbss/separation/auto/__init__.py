"""The default procedure, `auto`."""
