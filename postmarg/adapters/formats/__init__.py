"""A file for each sampler's own layout on disk. `files/table.py` lists them."""
