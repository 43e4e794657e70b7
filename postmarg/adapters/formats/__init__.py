"""A file for each sampler's own layout on disk. `table.py` lists them."""
