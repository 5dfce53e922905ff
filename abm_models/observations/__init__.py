"""What was seen, and its noise."""
