# The same command on every node. Outside Slurm, each sets MASTER_ADDR, MASTER_PORT and NODE_RANK.
defaults:
  - ddp
  - _self_

num_nodes: 2
