"""The page that tells the morning after what happened."""
