"""What observes a run: its output files, its safeguards and the simulation components."""
