"""Growth from deaths. `methods` fits the `convolution` model or a `spline`; `regression` compares places."""
