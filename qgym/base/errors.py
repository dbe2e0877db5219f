"""Telling errors apart."""

import errno

DISK_FULL = (errno.ENOSPC, errno.EDQUOT)


def is_interrupt(error: BaseException | None) -> bool:
    """Ctrl-C inside compiled code or an import comes out wrapped in another error."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__ or error.__context__
    return error is not None
