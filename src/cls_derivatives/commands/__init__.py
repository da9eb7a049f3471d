"""What each command does, as a function: the stages put together."""
