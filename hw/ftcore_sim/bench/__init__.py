"""The mirrors, the combiner and the detector."""
