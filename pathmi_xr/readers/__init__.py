"""Networks from text, SBML and Antimony."""
