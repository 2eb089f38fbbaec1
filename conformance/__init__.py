"""A seeded comparison of torchsem with lavaan. docs/conformance.md describes it."""
