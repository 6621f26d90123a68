"""What all ten algorithms share."""
