"""Fits the `pca` features."""

import numpy as np
from sklearn.utils.extmath import randomized_svd

from edge.errors import EdgeError
from edge.features.pca import PcaSettings
from edge.samples import Floats, usable


def fit_pca(settings: PcaSettings, values: Floats) -> tuple[dict[str, Floats], str]:
    """The arrays for the model, and a note."""
    values = values[usable(values).all(axis=1)]
    if len(values) < (need := max(2 * settings.components, 10)):
        raise EdgeError(
            f"too little data: {len(values)} complete feature vectors, and PCA needs at least {need}"
        )
    centre, sds = values.mean(axis=0), values.std(axis=0)
    varies = np.ptp(values, axis=0) > 0
    # Only the angles of a cycle, or the bands of a spectrum, are sure to share a unit.
    standardise = (
        settings.standardise
        if settings.standardise is not None
        else settings.of.kind in ("rows", "ar", "stats")
    )
    weights = np.divide(1, sds, out=np.zeros_like(sds), where=varies) if standardise else varies.astype(float)
    scaled = (values - centre) * weights
    _, sizes, axes = randomized_svd(scaled, settings.components, n_iter=10, random_state=0)
    whiten = np.divide(len(values) ** 0.5, sizes, out=np.zeros_like(sizes), where=sizes > 1e-9 * sizes[0])
    kept = (sizes**2).sum() / max((scaled**2).sum(), 1e-300)
    note = f"{settings.components} principal components keep {kept:.0%} of the variance"
    return {"pca_centre": centre, "pca_axes": whiten[:, None] * axes * weights, "pca_loadings": axes}, note
