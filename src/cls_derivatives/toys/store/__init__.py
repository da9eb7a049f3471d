"""Keeps toys on disk as they are made."""

from .file import FILE_NAME, ToyFile
from .folder import Folder, OtherToys, difference, locked
from .records import Record

__all__ = ["FILE_NAME", "Folder", "OtherToys", "Record", "ToyFile", "difference", "locked"]
