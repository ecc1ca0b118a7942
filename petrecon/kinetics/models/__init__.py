"""The kinetic models: what each predicts, and how its coefficients are estimated."""
