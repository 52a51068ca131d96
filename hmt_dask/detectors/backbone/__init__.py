"""Detectors that stand on a frozen, pretrained DINOv2. Only `training` needs PyTorch."""

from .detector import Backboned

__all__ = ["Backboned"]
