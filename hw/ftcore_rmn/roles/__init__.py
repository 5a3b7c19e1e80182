"""What each node does on the ring."""
