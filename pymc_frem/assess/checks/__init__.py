"""The tests of fit behind `residuals`, for counts and for stages."""
