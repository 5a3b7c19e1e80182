"""Users' files: read within limits and in any encoding, and written whole or not at all."""

from ftcore.files.reading import read_bytes, read_text

__all__ = ["read_bytes", "read_text"]
