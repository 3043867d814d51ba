"""The fusion center as a gRPC service."""
