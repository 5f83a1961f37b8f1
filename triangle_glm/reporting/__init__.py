"""Summaries, reports and packs, each built as one `triangle_glm._document.Document`, and plots."""
