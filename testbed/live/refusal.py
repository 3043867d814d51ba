"""The error for a peer that breaks the protocol. It ends that peer's stream and nothing else."""

from typing import Literal

Code = Literal[
    "ABORTED",
    "ALREADY_EXISTS",
    "DEADLINE_EXCEEDED",
    "FAILED_PRECONDITION",
    "INTERNAL",
    "INVALID_ARGUMENT",
    "NOT_FOUND",
    "OUT_OF_RANGE",
    "PERMISSION_DENIED",
    "RESOURCE_EXHAUSTED",
    "UNAUTHENTICATED",
    "UNAVAILABLE",
]


class Refusal(Exception):
    """`code` names a gRPC status, and the message gives the cause and the cure."""

    def __init__(self, code: Code, message: str) -> None:
        super().__init__(message)
        self.code = code
