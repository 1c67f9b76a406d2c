"""Models, schemes, contracts and reference prices. Together they make samplers."""
