"""From presets, files, keywords and flags to a checked ``Config``."""
