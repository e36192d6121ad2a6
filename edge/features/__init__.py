"""Windows of samples in, feature vectors out."""

from edge.features.base import Features, FeatureSettings, Observations
from edge.features.rows import Rows
from edge.features.windowed import Ar, Stats

FEATURES: dict[str, type[Features]] = {"rows": Rows, "ar": Ar, "stats": Stats}

__all__ = ["FEATURES", "FeatureSettings", "Features", "Observations"]
