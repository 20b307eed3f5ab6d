"""The Gaussian limit, an engine for pieces in which reactions fire so often that the counts are nearly normal."""
