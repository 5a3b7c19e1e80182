"""What each command prints, and how it ends. Their flags are in `app.py`."""
