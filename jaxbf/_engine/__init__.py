"""All that knows about XLA: compiling, the store, padding, tiles and devices. It knows no statistics."""
