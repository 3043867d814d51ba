"""What a sensor decides and what the fusion center computes: arrays in, arrays out, no I/O."""
