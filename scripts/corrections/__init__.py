"""How well the CT corrections mend flaws, and how little they do to a sound scan."""
