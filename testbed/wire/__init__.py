"""The core's arrays as protobuf messages, and the size of each."""
