"""File formats, one module each: arrays in, arrays out."""
