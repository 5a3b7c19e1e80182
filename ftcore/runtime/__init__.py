"""The async core: the tracker that hosts embed, its plugins, and arbitration between sources."""
