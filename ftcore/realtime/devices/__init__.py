"""Ways to describe, write, combine and drive backends, away from the loop's own kernels."""
