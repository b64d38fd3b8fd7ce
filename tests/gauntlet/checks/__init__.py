"""What must hold. A new check is a function that gives its complaints, and a line in stages.py."""
