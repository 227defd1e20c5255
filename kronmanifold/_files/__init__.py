"""`read`: from a file or a table to a labelled array.

Text files and workbooks have readers here, and `containers` has one for each format that holds
several objects.
"""
