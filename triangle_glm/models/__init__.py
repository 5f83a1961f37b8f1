"""The reserving models, a subpackage for each family."""
