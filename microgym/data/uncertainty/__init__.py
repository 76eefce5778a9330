"""What makes an episode uncertain: forecast errors, outages and stress tests."""
