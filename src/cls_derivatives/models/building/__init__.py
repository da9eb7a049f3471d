"""The zfit model that a config describes."""
