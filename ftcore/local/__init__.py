"""The tracker whose loop is in this process."""
