"""Recorded data through the same pipeline that the daemon runs. The daemon never imports this."""
