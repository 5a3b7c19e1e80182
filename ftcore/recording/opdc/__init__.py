"""GRAVITY's OPDC table, read and written."""
