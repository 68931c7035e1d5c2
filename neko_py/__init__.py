"""A spectral-element solver for incompressible flow."""
