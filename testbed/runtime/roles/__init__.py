"""What each actor does, free of Ray, and the transport between actors."""
