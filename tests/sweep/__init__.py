"""Random combinations of the options, judged by what must hold for every one of them."""
