"""A result in other programs' formats."""
