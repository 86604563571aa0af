"""Reading data files as people save them. Text and sheets are read without JAX, so a refusal comes at once."""
