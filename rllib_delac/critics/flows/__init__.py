"""The critic for large teams whose agents have their own states."""
