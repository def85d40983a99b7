"""SBML models. Only `load` may be imported without libSBML."""
