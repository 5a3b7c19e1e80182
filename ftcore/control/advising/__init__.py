"""Which camera mode would leave the least residual. It is NumPy, off the loop's thread."""
