"""The kinds of move."""
