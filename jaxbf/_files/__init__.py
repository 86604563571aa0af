"""Reading data files as people save them. Nothing here imports JAX, so a refusal comes at once."""
