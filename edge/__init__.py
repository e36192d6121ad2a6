"""Machine health and remaining life."""

__version__ = "0.1.0"
