"""The Pima demonstration. It ships in the wheel and needs no PyMC."""
