"""Results as one structured array, `[replicate, estimator]`: compact, and saved without pickle."""

from collections.abc import Sequence

import numpy as np

MESSAGE_BYTES = 240


class Columns:
    """The quantities that each estimator reports, with the scale of their intervals."""

    def __init__(self, scales: dict[str, dict[str, str]]) -> None:
        self.scales = scales
        self.names = list(dict.fromkeys(name for own in scales.values() for name in own))
        self.position = {name: i for i, name in enumerate(self.names)}
        each = (len(self.names),)
        self.dtype = np.dtype(
            [
                ("replicate", "<i8"),
                ("converged", "?"),
                ("message", f"S{MESSAGE_BYTES}"),  # UTF-8; empty if converged
                ("objective", "<f8"),
                ("truth", "<f8", each),
                ("estimate", "<f8", each),
                ("se", "<f8", each),
                ("at_bound", "?", each),
            ]
        )

    def blank(self, indices: Sequence[int] | np.ndarray) -> np.ndarray:
        """Records of replicates that have not converged and have no values."""
        records = np.zeros((len(indices), len(self.scales)), self.dtype)
        records["replicate"] = np.asarray(indices, dtype=int)[:, None]
        for field in ("objective", "truth", "estimate", "se"):
            records[field] = np.nan
        return records
