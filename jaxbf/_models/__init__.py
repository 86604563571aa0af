"""The built-in tests, one file each."""
