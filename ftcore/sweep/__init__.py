"""Simulate a grid of settings and seeds."""
