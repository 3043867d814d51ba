"""Reading recordings, and fitting scenarios to them."""
