"""Parts that turn pixels into fluxes, phases, closures and group delays."""
