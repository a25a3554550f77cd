# Active learning on hot copper, labelled by ASE's EMT.
structures:  # or a list of files
  - class_path: ase.build.bulk
    init_args: {name: Cu, cubic: true}
    repeat: [2, 2, 2]
calculator:  # any ASE calculator
  class_path: ase.calculators.emt.EMT
model:
  class_path: torchdpp_models.LinearACE
  init_args: {basis_size: 120, energy_weight: 100, forces_weight: 1}
# method: auto  # the default; it is conditioned on the frames labelled so far
rounds: 4
labels_per_round: 4
temperature: 1200  # K
timestep: 4        # fs
steps: 300
output: run/learn
