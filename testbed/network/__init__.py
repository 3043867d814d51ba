"""What carries and counts the packets: the wire codec, the meters and the result."""
