"""From formulas and typed Python to machine code. It knows no physics."""
