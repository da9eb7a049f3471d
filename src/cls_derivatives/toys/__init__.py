"""From an engine to CL curves: where to make toys, how to count them, and where to keep them."""
