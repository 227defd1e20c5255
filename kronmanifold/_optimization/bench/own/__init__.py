"""A caller's own problem: its layout, its counted calls, its residual and its optimum."""
