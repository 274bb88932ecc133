"""Whether the network answers this process, for `fusefs status` and for a daemon's end."""

import time
from math import inf

# One failed try that the next one mends is no outage.
_GRACE_SECONDS = 5.0


class Contact:
    """Times are by the monotonic clock."""

    def __init__(self) -> None:
        self.answered_at = -inf
        self.given_up: str | None = None  # once set, every request fails at once, with this reason
        self._failure = -inf, ""

    def note_answer(self) -> None:
        self.answered_at = time.monotonic()

    def note_failure(self, error: Exception, first_tried_at: float, is_last_try: bool) -> None:
        now = time.monotonic()
        if is_last_try or now - first_tried_at >= _GRACE_SECONDS:
            self._failure = now, str(error)

    @property
    def failure(self) -> str | None:
        """It outlasts the pause between two tries, since other requests may succeed meanwhile."""
        failed_at, reason = self._failure
        is_current = failed_at > self.answered_at or time.monotonic() - failed_at < _GRACE_SECONDS
        return reason if is_current else None


CONTACT = Contact()
