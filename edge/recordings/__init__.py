"""Tables of readings in files, as people and their programs save them."""

from edge.recordings.table import Chunk, Dialect, Recording

__all__ = ["Chunk", "Dialect", "Recording"]
