"""One reader for each kind of model. Each gives a `Likelihood`."""
