"""Training our U-Nets. Importing this needs no PyTorch; only the workers that train do."""

from .trainer import UNetTrainer

__all__ = ["UNetTrainer"]
