"""Models as data: written as JSON, built from it, and built again on other data."""

from triangle_glm.models.spec.reading import from_spec
from triangle_glm.models.spec.refitting import builder, fitted_like, rebuilt, without_hindsight
from triangle_glm.models.spec.writing import spec_of

__all__ = ["builder", "fitted_like", "from_spec", "rebuilt", "spec_of", "without_hindsight"]
