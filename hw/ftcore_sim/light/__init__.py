"""The star, the lamp, and what happens to their light on its way to the mirrors."""
