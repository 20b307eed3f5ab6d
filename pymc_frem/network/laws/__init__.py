"""From the parameters and the rate laws to the coefficients that the engines take."""
