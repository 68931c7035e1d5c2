"""The spectral-element discretisation: basis, geometry, numbering and assembly."""
