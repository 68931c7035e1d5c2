"""What `neko-py bench` checks, times and reports."""
