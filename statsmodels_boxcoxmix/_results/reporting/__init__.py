"""What a mixture fit shows: its summary, and the figures behind its plots."""
