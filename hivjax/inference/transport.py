"""A transport map: coordinates in which a posterior is nearly a standard normal.

Surveys pin an epidemic's level far more tightly than any one of its causes, so the posterior is a
thin, curved ridge, which no mass matrix can make round. Coupling layers straighten it. The
sampler allows for their Jacobian, so a poor map costs time and never changes the posterior.
"""

from typing import Any, NamedTuple

import numpy as np

from hivjax.inference.laplace import Affine


class TransportMap(NamedTuple):
    """The layers from the sampler's coordinates to the parameters, in the order that they apply.

    They are fitted last to first. Fitting changes no shape, so the map is compiled only once.

    Attributes:
        metric: From the warm-up's draws. It stands for a dense mass matrix.
        couplings: The layers of `flow`.
        laplace: Laplace's approximation at the mode.
    """

    metric: Affine
    couplings: tuple[Any, ...]
    laplace: Affine

    @property
    def size(self) -> int:
        return len(self.laplace.centre)

    def __call__(self, z: Any) -> Any:
        return self.with_log_volume(z)[0]

    def inverse(self, x: np.ndarray) -> np.ndarray:
        z = self.laplace.inverse(x)
        for coupling in reversed(self.couplings):
            z = coupling.inverse(z)
        return self.metric.inverse(z)

    def with_log_volume(self, z: Any) -> tuple[Any, Any]:
        """The image of `z`, and the log determinant of the Jacobian there, up to a constant."""
        z = self.metric(z)
        log_volume = 0.0
        for coupling in self.couplings:
            log_volume += coupling.log_volume(z)
            z = coupling(z)
        return self.laplace(z), log_volume
