defaults:
  - synchronous
  - lossy
