"""The simulated radio: loss, delay, congestion and deaths in each direction, and what it costs."""
