"""Measure a bench: its dark, its P2VM and its actuators. Start reading at `procedure.py`."""
