"""The fits to one data set."""
