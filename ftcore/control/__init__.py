"""Pixels to command, and the model fit: arrays in, arrays out. Start reading at `step.py`."""
