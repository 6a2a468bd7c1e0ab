"""What the canvas shows: the state, the one function of it, and the drawing of its answer."""
