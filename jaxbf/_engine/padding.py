"""The widths to which groups are padded, so that sizes are data and share compiled code."""

_ONE_DATA_SET, _STUDY = 64, 20
# Above this the padding costs more than a compilation.
_HUGE = 1 << 20


def padded_width(size: int) -> int:
    """For one data set."""
    if size > _HUGE:
        step = 1 << (size.bit_length() - 3)
        return -(-size // step) * step
    return _doubled(_ONE_DATA_SET, size)


def study_width(size: int) -> int:
    """For replicates, in which every padded value is drawn and costs time."""
    return padded_width(size) if size > _HUGE else _doubled(_STUDY, size)


def search_width(size: int) -> int:
    """For a search over sizes, which should meet few widths. Samplers are asked for this many values."""
    return next((width for width in (32, 128, 512) if size <= width), _doubled(512, size))


def _doubled(width: int, size: int) -> int:
    return width << (-(-size // width) - 1).bit_length()
