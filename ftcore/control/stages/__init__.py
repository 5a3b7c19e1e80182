"""What happens in a frame, in steps that may touch all of `Core`. `step.py` gives the order."""
