"""Every warning that torchdpp gives has one of these classes, so that users can filter it."""


class ApproximationWarning(UserWarning):
    """A result is less exact than was asked for, as when a kernel is cut to a lower rank."""


class CacheWarning(UserWarning):
    """Descriptors were to be kept on disk, but they cannot be."""


class DataWarning(UserWarning):
    """The work goes on, but some frames, files or labels are left out or are missing."""
