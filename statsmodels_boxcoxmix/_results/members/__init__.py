"""The members of `MixResults`, by topic. Each class extends the one before it."""
