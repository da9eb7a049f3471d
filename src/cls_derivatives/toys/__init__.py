"""From an experiment to curves: `plan` a scan, `make` its toys, `store` them, and `estimate` from them."""
