"""A checked surrogate: polynomials that stand in for any engine over a cloud of points, such as a posterior."""
