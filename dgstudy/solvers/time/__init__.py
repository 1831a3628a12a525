"""Time stepping. A scheme is data, and a stepper yields the states that it gives a problem."""
