"""Results from the profile likelihood alone, which hold where there are many events."""
