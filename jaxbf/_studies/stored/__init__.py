"""What a study keeps on disk.

`storage` has the format and the upgrade of older ones, and `checkpoint` the folder of finished pieces.
"""
