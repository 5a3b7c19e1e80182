"""Make models, in NumPy and off the loop's thread. Start reading at `fitter.py`."""
