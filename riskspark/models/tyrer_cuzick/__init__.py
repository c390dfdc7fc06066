"""The Tyrer-Cuzick model. `model.py` puts together the genes and the risk factors of the other modules."""

from riskspark.models.tyrer_cuzick.model import TyrerCuzick

__all__ = ["TyrerCuzick"]
