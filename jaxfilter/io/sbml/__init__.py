"""Import SBML models.

`document` parses the file, `translation` and `mathml` turn it into formulas, `snapshot` freezes
those at one time, and `chemistry` recovers the reactions. `load` runs these steps, and is the one
to import first, since most of the others need libSBML.
"""
