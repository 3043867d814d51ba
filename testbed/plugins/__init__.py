"""Loading a user's scheme, guarding its rules, and shipping its code to other nodes."""
