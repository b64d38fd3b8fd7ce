"""What goes wrong in a round. A new fault is a function, and a line in schedule.py."""
