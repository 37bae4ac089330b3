"""Filter design from frequencies in hertz, and quantisation of a design to the coefficients that a target stores."""
