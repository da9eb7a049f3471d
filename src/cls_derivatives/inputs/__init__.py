"""The user's files, read and checked: configs, events and published curves."""
