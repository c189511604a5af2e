# The plain network: as many more steps as photo.yaml, with no refiner.
seed_everything: 1
model:
  segmenter: runs/photo-network/model.safetensors
  objective: network
  network_rate: 1.5e-4
data:
  root: msra
  size: 288
  batch_size: 8
trainer:
  default_root_dir: runs/photo-plain
  max_steps: 497  # seven epochs
  check_val_every_n_epoch: 100  # once, at the end
  precision: bf16-mixed
