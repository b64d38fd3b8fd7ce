"""A seeded black-box test of Troth on real processes and servers. `tools/gauntlet` runs it."""
