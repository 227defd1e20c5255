"""How far observations fall from their mean, with a file for each kind of tails."""
