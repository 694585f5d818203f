"""Gives freed memory back to the system."""

from contextlib import suppress


def trim() -> None:
    """The C library keeps what is freed between blocks in use, unless it is asked to let go."""
    # Only glibc has this function, and a Python may be built without ctypes.
    with suppress(ImportError, OSError, AttributeError):
        import ctypes

        ctypes.CDLL(None).malloc_trim(ctypes.c_size_t(0))
