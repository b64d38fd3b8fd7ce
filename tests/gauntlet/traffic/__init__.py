"""The transactions that a round asks for. A new kind is a function, and a line in mix.py."""
