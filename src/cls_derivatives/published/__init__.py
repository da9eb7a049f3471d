"""Keeps the import paths of earlier versions working."""
