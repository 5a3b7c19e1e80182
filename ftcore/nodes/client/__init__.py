"""The tracker whose loop is in another process."""
