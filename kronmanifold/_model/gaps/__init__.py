"""The unknown cells of arrays given the known ones, with one file for each route."""
