"""What a robot keeps on disk, to carry on after a restart."""
