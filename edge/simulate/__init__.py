"""Machines with known faults, for the demo, the tests and the benchmarks. Everything here is seeded."""
