# Trees directed at the errors of the systems before them (Breslin and Gales, 2009)
trees:
  directed-1: {method: directed, systems: [baseline]}
  directed-2: {method: directed, systems: [baseline, directed-1]}
  directed-3: {method: directed, systems: [baseline, directed-1, directed-2]}
systems:
  directed-1: {tree: directed-1, seed: 1}
  directed-2: {tree: directed-2, seed: 2}
  directed-3: {tree: directed-3, seed: 3}
  directed-student:
    criterion: sequence-kl
    teachers: [baseline, directed-1, directed-2, directed-3]
combinations:
  directed: {method: mbr, systems: [baseline, directed-1, directed-2, directed-3]}
