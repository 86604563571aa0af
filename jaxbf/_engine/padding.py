"""The widths to which groups are padded, so that data sets of different sizes share compiled code."""

_ONE_DATA_SET, _STUDY = 64, 20
# Above this the padding costs more than a compilation.
_HUGE = 1 << 20


def padded_width(size: int) -> int:
    """Return the width for a group of this size in a single data set."""
    if size > _HUGE:
        step = 1 << (size.bit_length() - 3)
        return -(-size // step) * step
    return _doubled(_ONE_DATA_SET, size)


def study_width(size: int) -> int:
    """Return the width for a group in a study. It starts smaller, since padding costs time in every replicate."""
    return padded_width(size) if size > _HUGE else _doubled(_STUDY, size)


def tight_width(size: int) -> int:
    """Return a width within a quarter of a large group's size, for studies that pass over their rows many times."""
    width = study_width(size)
    step = max(width // 8, _STUDY)
    return min(width, -(-size // step) * step)


def search_width(size: int) -> int:
    """Return the width for a group in a search over sample sizes.

    The steps are coarse, so that the search compiles few programs. A user's sampler is asked for this many values.
    """
    return next((width for width in (32, 128, 512) if size <= width), _doubled(512, size))


def _doubled(width: int, size: int) -> int:
    return width << (-(-size // width) - 1).bit_length()
