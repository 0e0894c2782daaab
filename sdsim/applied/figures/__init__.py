"""Figures of this method's fits and designs. Those of any study are in `analysis/figures`."""
