"""From the quiet rows of a recording to a scenario with a calibrated detector."""
