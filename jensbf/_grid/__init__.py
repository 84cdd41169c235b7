"""Fields on rectilinear grids, curvilinear grids and lists of cells, from xarray and back."""

from .grid import Grid

__all__ = ["Grid"]
