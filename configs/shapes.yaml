# About three minutes on two cores, with nothing to download: a network and a refiner learn
# generated shapes from scratch, through the closed geodesic.
seed_everything: 0
model:
  segmenter:
    class_path: tcrefine.TCSegmenter
    init_args: {size: null, decoder_channels: 64}
  objective: curve
  network_rate: 3.0e-3
data:
  root: null
  size: 96
  batch_size: 8
trainer:
  default_root_dir: runs/shapes
  max_steps: 240
  val_check_interval: 80
  check_val_every_n_epoch: null
