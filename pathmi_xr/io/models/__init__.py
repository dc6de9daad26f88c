"""Reading and editing models, as text, Antimony or SBML."""
