"""Combine datacards, with the meanings that Combine's manual and text2workspace.py give them."""

from .model import read_datacard

__all__ = ["read_datacard"]
