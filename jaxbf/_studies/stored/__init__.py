"""What a study keeps on disk.

`storage` has the format, `checkpoint` the folder of finished pieces, and `migration` upgrades older formats.
"""
