# One event observed where 0.5 are expected: section 3.1 of the paper, by toys.
# `cls-derivatives count --observed 1 --background 0.5` gives the exact answer.
title: Counting experiment
poi: s
statistics: [R]

data: {counts: [1]}

components:
  signal: {shape: uniform, yield: s, label: Signal}
  background: {shape: uniform, yield: b, label: Background}

parameters:
  s: {value: 1, label: $s$}
  b: 0.5
