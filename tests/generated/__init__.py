"""Small searches drawn from a seed, each run by toys and compared with its exact answer."""
