"""The equations: the Pn-Pn step with its boundaries, sources and initial conditions."""
