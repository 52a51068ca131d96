"""Training our U-Nets. Importing this needs no PyTorch; only the workers that train do."""

from .stack_trainer import StackTrainer
from .trainer import UNetTrainer

__all__ = ["StackTrainer", "UNetTrainer"]
