"""Measure a bench through its backend: the dark, the P2VM and the actuators' taps."""
