"""Offline fitting: recorded data in, model files out. The daemon never imports this."""
