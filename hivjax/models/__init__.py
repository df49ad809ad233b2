"""The bundled models, one to a file, and the way to load them or a user's own."""

from hivjax.models.catalogue import MODELS, load_model
from hivjax.models.two_sex import TwoSexART, TwoSexSI

__all__ = ["MODELS", "TwoSexART", "TwoSexSI", "load_model"]
