"""A file for each sampler's own objects."""
