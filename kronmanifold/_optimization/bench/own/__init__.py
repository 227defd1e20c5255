"""A caller's own problem: its layout, its counted calls, its curvature and its optimum."""
