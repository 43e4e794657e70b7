"""Score samples and their controls: from gradients, through functions of the coordinates, or from a surrogate."""
