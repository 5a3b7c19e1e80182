"""Slow delay lines as a third part, beside the camera and the actuators."""
