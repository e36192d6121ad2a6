"""Sparkplug B 3.0, as an edge node with a device for each asset."""
