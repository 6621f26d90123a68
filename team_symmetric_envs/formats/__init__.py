"""Game files: JSON, CSV and Gambit's .nfg."""
