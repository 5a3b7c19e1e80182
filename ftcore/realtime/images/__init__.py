"""From a camera's images to channels and their outputs."""
