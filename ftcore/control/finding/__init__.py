"""Parts that find the fringes, and tell the white-light one from the others."""
