"""The fusion center as a gRPC service, and its client."""
