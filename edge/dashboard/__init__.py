"""Subscribers that show the daemon's messages to people. The daemon never imports this."""
