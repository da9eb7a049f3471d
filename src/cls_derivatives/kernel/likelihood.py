"""Moved."""

from ..likelihood import *  # noqa: F403
