"""Case files: from text to checked settings."""
