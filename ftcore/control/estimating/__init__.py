"""Parts that estimate the disturbance, and keep what its model is fitted to."""
