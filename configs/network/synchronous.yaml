synchronous:
  _target_: deepcord.network.Links
