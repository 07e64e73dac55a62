"""The numbered records that robots write, hold and pass on."""
