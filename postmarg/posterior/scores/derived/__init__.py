"""Quantities that are functions of the coordinates: how they depend on them, and their score samples.

`differences` serves where the slope along some coordinate keeps its sign and stays within 30 times of its median, which
keeps the tails of the score samples light. A function of over 32 coordinates, or over 12 for `derived=`, uses `fields`.

Both fail at a kink or a jump. So `probing` traces the function along 32 chords between outer draws, and magnifies its
roughest places. A change of slope that does not shrink with the step is a kink.
"""
