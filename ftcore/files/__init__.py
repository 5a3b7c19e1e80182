"""Users' files: read within limits and in any encoding, and written whole or not at all."""

from ftcore.files.reading import read_bytes, read_text
from ftcore.files.vlti_header import VltiHeader, read_vlti_header

__all__ = ["VltiHeader", "read_bytes", "read_text", "read_vlti_header"]
