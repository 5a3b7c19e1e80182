"""Parts that hold the setpoint, and that bound and remember the commands."""
