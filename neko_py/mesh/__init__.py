"""Hexahedral meshes spread over the ranks: generators, partitioning and connectivity."""
