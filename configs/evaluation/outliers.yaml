# @package _global_
# What the default solve rejects: on labelled logs, on generated graphs with false closures, and on
# graphs that have none. And how soon it stops on four that are hard to finish.
outliers:
  parts: [labelled, spoiled, clean, stopping]
  shares: [0.1, 0.5]
  clean: [benchmarks/sphere2500.g2o, benchmarks/torus3D.g2o, benchmarks/cubicle.g2o,
    benchmarks/parking-garage.g2o, benchmarks/intel.g2o, benchmarks/MIT.g2o, benchmarks/kitti_00.g2o,
    benchmarks/city10000.g2o, benchmarks/cosmo_kth_day_wifi.g2o, benchmarks/cosmo_kth_day_proradio.g2o,
    benchmarks/cosmo_tuhh_day_proradio.g2o, benchmarks/cosmo_tuhh_night_wifi.g2o, vertigo/ringCity.g2o,
    ranges/mrclam5a.pyfg, ranges/mrclam3b.pyfg, ranges/tiers.pyfg, ranges/plaza2.pyfg,
    ranges/single_drone.pyfg]
  stopping: [w20000.txt, benchmarks/cubicle.g2o, manhattan/manhattan.g2o, benchmarks/CSAIL.g2o]
  regime: synchronous
  tolerance: 1e-6
seeds: 3
