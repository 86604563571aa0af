"""What a model declares, and the data that it receives."""
