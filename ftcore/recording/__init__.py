"""Write the telemetry to FITS files, and read it back."""
