"""A private Ray on this machine. Every use of Ray's private names is in this package."""
