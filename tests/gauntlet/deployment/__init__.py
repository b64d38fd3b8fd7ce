"""What a round runs: its drawn layout, and the processes that make it up."""
