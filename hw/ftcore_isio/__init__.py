"""A camera and actuators on shared-memory image streams, in the layouts of ImageStreamIO."""
