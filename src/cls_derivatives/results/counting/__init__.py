"""One Poisson count over a background: exact curves, and curves from toys."""
