"""Meshes that the `mesh` object of a case describes, in place of a `mesh_file`."""

from neko_py.mesh.generators.base import MeshGenerator, mesh_generators
from neko_py.mesh.generators.box import BoxMesh
from neko_py.mesh.generators.pipe import PipeMesh

__all__ = ["BoxMesh", "MeshGenerator", "PipeMesh", "mesh_generators"]
