# The plain network: as many more steps as atrium.yaml, with no refiner.
seed_everything: 1
model:
  segmenter: runs/atrium-planes/model.safetensors
  objective: network
  network_rate: 4.0e-4
  dice_over: both
data:
  root: heart
  spacing: 1.25
  three_planes: true
  size: 128
  batch_size: 8
trainer:
  default_root_dir: runs/atrium-plain
  max_steps: 500
  check_val_every_n_epoch: 100  # once, at the end
  precision: bf16-mixed
