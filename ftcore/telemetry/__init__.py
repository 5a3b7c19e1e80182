"""What the loop reports: blocks of frames, statistics over them, and events."""
