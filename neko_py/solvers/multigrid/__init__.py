"""Multigrid: Schwarz smoothing on falling polynomial orders, then aggregation of the vertices."""
