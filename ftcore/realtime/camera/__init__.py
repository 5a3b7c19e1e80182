"""What the loop checks of each frame before the control law sees it."""
