"""UD covariances and matrix equations. Internal: knows nothing of models."""
