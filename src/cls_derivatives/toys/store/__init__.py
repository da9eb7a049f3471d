"""Keeps toys on disk as they are made."""

from .file import FILE_NAME, ToyFile
from .folder import Folder, difference, locked
from .records import Record

__all__ = ["FILE_NAME", "Folder", "Record", "ToyFile", "difference", "locked"]
