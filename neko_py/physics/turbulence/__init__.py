"""Models of what the mesh does not resolve: eddies, and the layer next to a wall."""
