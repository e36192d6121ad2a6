"""Machine health and remaining life from sensor data. Everything not exported here is internal."""

from edge.errors import EdgeError

__version__ = "0.1.0"

__all__ = ["EdgeError", "__version__"]
