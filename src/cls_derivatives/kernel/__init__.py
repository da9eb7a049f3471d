"""From a zfit loss to machine code: formulas, their derivatives, and the compiler."""
