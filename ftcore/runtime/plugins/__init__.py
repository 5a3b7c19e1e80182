"""Find the plugins, check their hooks, and run each so that it cannot hold up the rest."""
