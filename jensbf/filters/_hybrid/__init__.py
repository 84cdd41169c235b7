"""HybridBridge. docs/methods/hybrid-bridge.md derives the steps and gives the evidence for the constants."""

from ._filter import HybridBridge

__all__ = ["HybridBridge"]
