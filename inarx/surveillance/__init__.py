"""Outbreak alarms: each new count against a baseline that is learnt from the past alone."""
