"""The config, the pipeline and the daemon's loop."""
