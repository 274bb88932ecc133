"""What is safe to take from one of obstore's errors.

Its type decides where obstore has one. It has none for a 5xx, a 416, a redirect or any failure of a
listing, and none for S3's error codes. Those come from the fields of the Rust error, which obstore
prints after its message, one to a line. Names and replies are quoted there, so neither can pass for
a field.
"""

import re

from obstore import exceptions

ERRORS = (exceptions.BaseError, OSError, ValueError, NotImplementedError)
REGION = r"[A-Za-z0-9_-]{1,64}"

_STATUSES = (
    (FileNotFoundError | exceptions.NotFoundError, 404),
    (exceptions.PreconditionError | exceptions.AlreadyExistsError, 412),
    (exceptions.NotModifiedError, 304),
    (exceptions.PermissionDeniedError, 403),
    (exceptions.UnauthenticatedError, 401),
)
_DENIAL_CODES = ("AccessDenied", "ExpiredToken", "InvalidToken", "TokenRefreshRequired")
_WRONG_REGION_CODES = ("AuthorizationHeaderMalformed", "IllegalLocationConstraintException")


def _find(pattern: str, text: str) -> str:
    match = re.search(pattern, text, re.MULTILINE)
    return match[1] if match else ""


class Failure:
    def __init__(self, error: Exception) -> None:
        fields = str(error).rpartition("\n\nDebug source:\n")[2]
        variants = re.findall(r"^ *(?:\w+: )?([A-Z]\w+)", fields, re.MULTILINE)
        body = _find(r'^ *body: (?:Some\(\s*)?"(.*)",$', fields)
        self.status = int(_find(r"^ *status: (\d{3}),$", fields) or 0) or None
        if self.status != 409:  # which obstore takes for a failed condition, and S3 for "try again"
            known = (status for kind, status in _STATUSES if isinstance(error, kind))
            self.status = next(known, self.status)
        # One key of a delete fails inside a reply of status 200, and obstore parses its code.
        of_one_key = _find(r'^ *code: "([A-Za-z0-9.]{1,64})",$', fields)
        self.code = _find(r"<Code>([A-Za-z0-9.]{1,64})<", body) or of_one_key
        self.region = _find(f"<Region>({REGION})<", body)
        self.is_archived = self.code == "InvalidObjectState"
        self.is_denial = not self.is_archived and (
            self.status in (401, 403) or self.code in _DENIAL_CODES
        )
        self.is_misdirected = (
            self.status == 301 or "BareRedirect" in variants or self.code in _WRONG_REGION_CODES
        )
        # The reply to a HEAD has no code.
        self.may_be_misdirected = self.is_misdirected or (self.status, self.code) == (400, "")
        self.is_untrusted = "InvalidCertificate" in variants
        self.complaint = ""
        if "NotPartial" in variants:
            self.complaint = "does not support ranged requests"
        elif isinstance(error, exceptions.InvalidPathError):
            self.complaint = "holds an object whose name has '//', '.', '..' or a control character"
        elif isinstance(error, ValueError | NotImplementedError | exceptions.NotSupportedError):
            self.complaint = "cannot take that request"
