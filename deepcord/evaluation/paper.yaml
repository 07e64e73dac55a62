# What the DeepCORD paper reports after 100 rounds: costs, and milliseconds a round.
# .inf stands for a run that it lists as diverged.
version: 1
graphs:
  Sphere:
    poses: 2500
    edges: 4949
    optimum: 1687
    robots: 5
    cost:
      chordal synchronous: {ROBO: 1687, AMM: 1687, CORD: 1687, DeepCORD: 1687}
      chordal lossy: {CORD: 1689, DJ: 1692, DeepCORD: 1689}
      align synchronous: {ROBO: 1687, AMM: 1687, CORD: 1688, DeepCORD: 1687}
      align lossy: {CORD: 2043, DJ: 1765, DeepCORD: 1742}
    time:
      chordal lossy: {CORD: 37, DJ: 5, DeepCORD: 40}
  Torus:
    poses: 5000
    edges: 9048
    optimum: 24230
    robots: 5
    cost:
      chordal synchronous: {ROBO: 24230, AMM: 24230, CORD: 24230, DeepCORD: 24230}
      chordal lossy: {CORD: 24230, DJ: 24240, DeepCORD: 24230}
      align synchronous: {ROBO: 24230, AMM: 24230, CORD: 24260, DeepCORD: 24230}
      align lossy: {CORD: 26540, DJ: 24840, DeepCORD: 24520}
    time:
      chordal lossy: {CORD: 68, DJ: 11, DeepCORD: 65}
  Grid:
    poses: 8000
    edges: 22236
    optimum: 84320
    robots: 5
    cost:
      chordal synchronous: {ROBO: 84320, AMM: 84320, CORD: 84320, DeepCORD: 84320}
      chordal lossy: {CORD: 84330, DJ: 84330, DeepCORD: 84320}
      align synchronous: {ROBO: 84320, AMM: 84320, CORD: 84560, DeepCORD: 84320}
      align lossy: {CORD: 94300, DJ: 85590, DeepCORD: 84650}
    time:
      chordal lossy: {CORD: 207, DJ: 36, DeepCORD: 205}
  Cubicle:
    poses: 5750
    edges: 16869
    optimum: 717.1
    robots: 5
    cost:
      chordal synchronous: {ROBO: 719.4, AMM: 718, CORD: 717.6, DeepCORD: 717.3}
      chordal lossy: {CORD: 723.5, DJ: 725.1, DeepCORD: 723.5}
      align synchronous: {ROBO: 726.137, AMM: 720.14, CORD: 724.054, DeepCORD: 718.757}
      align lossy: {CORD: 1019, DJ: 899.427, DeepCORD: 1211}
    time:
      chordal lossy: {CORD: 197, DJ: 31, DeepCORD: 172}
  Rim:
    poses: 10195
    edges: 29743
    optimum: 5461
    robots: 5
    cost:
      chordal synchronous: {ROBO: 5513, AMM: 5482, CORD: 5475, DeepCORD: 5471}
      chordal lossy: {CORD: 5736, DJ: 5785, DeepCORD: 5751}
      align synchronous: {ROBO: 6907, AMM: 5679, CORD: 5776, DeepCORD: 5612}
      align lossy: {CORD: 89070, DJ: 9925, DeepCORD: 9065}
    time:
      chordal lossy: {CORD: 228, DJ: 43, DeepCORD: 233}
  Garage:
    poses: 1661
    edges: 6275
    optimum: 1.263
    robots: 5
    cost:
      chordal synchronous: {ROBO: 1.267, AMM: 1.268, CORD: 1.265, DeepCORD: 1.266}
      chordal lossy: {CORD: 1.28, DJ: 1.283, DeepCORD: 1.28}
      align synchronous: {ROBO: 1.27, AMM: 1.275, CORD: 1.279, DeepCORD: 1.301}
      align lossy: {CORD: 52.508, DJ: 1.554, DeepCORD: 11.942}
    time:
      chordal lossy: {CORD: 307, DJ: 52, DeepCORD: 99}
  S3E CampusRoad1:
    poses: 2348
    edges: 2675
    optimum: 43650
    robots: 3
    cost:
      chordal synchronous: {ROBO: 43790, AMM: 43740, CORD: 43760, DeepCORD: 43730}
      chordal lossy: {CORD: 43940, DJ: 43950, DeepCORD: 43970}
      align synchronous: {ROBO: 44790, AMM: 43940, CORD: 44020, DeepCORD: 43810}
      align lossy: {CORD: .inf, DJ: 50690, DeepCORD: 49830}
    time:
      chordal lossy: {CORD: 74, DJ: 10, DeepCORD: 42}
  S3E CampusRoad2:
    poses: 3336
    edges: 4212
    optimum: 101800
    robots: 3
    cost:
      chordal synchronous: {ROBO: 101900, AMM: 101900, CORD: 101900, DeepCORD: 101900}
      chordal lossy: {CORD: 102200, DJ: 102200, DeepCORD: 102200}
      align synchronous: {ROBO: 111600, AMM: 106600, CORD: 106700, DeepCORD: 105400}
      align lossy: {CORD: .inf, DJ: 195800, DeepCORD: 180500}
    time:
      chordal lossy: {CORD: 159, DJ: 24, DeepCORD: 76}
  S3E CampusRoad3:
    poses: 2314
    edges: 3504
    optimum: 153000
    robots: 3
    cost:
      chordal synchronous: {ROBO: 176700, AMM: 167500, CORD: 169300, DeepCORD: 169600}
      chordal lossy: {CORD: 213600, DJ: 214500, DeepCORD: 214300}
      align synchronous: {ROBO: 162000, AMM: 160200, CORD: 161400, DeepCORD: 159700}
      align lossy: {CORD: 179300, DJ: 183900, DeepCORD: 179600}
    time:
      chordal lossy: {CORD: 171, DJ: 26, DeepCORD: 79}
  S3E Dormitory1:
    poses: 2194
    edges: 2304
    optimum: 20450
    robots: 3
    cost:
      chordal synchronous: {ROBO: 20720, AMM: 20560, CORD: 20560, DeepCORD: 20520}
      chordal lossy: {CORD: 23730, DJ: 23860, DeepCORD: 23500}
      align synchronous: {ROBO: 20520, AMM: 20510, CORD: 20520, DeepCORD: 20470}
      align lossy: {CORD: .inf, DJ: 24150, DeepCORD: 24950}
    time:
      chordal lossy: {CORD: 43, DJ: 6, DeepCORD: 30}
  S3E Library1:
    poses: 1801
    edges: 2049
    optimum: 29790
    robots: 3
    cost:
      chordal synchronous: {ROBO: 30320, AMM: 30060, CORD: 30120, DeepCORD: 29900}
      chordal lossy: {CORD: 30650, DJ: 30670, DeepCORD: 30620}
      align synchronous: {ROBO: 30140, AMM: 29950, CORD: 30240, DeepCORD: 29870}
      align lossy: {CORD: 31540, DJ: 32130, DeepCORD: 31090}
    time:
      chordal lossy: {CORD: 58, DJ: 8, DeepCORD: 37}
  S3E Library2:
    poses: 519
    edges: 623
    optimum: 22970
    robots: 3
    cost:
      chordal synchronous: {ROBO: 22980, AMM: 22970, CORD: 22980, DeepCORD: 22970}
      chordal lossy: {CORD: 23050, DJ: 23050, DeepCORD: 23040}
      align synchronous: {ROBO: 22990, AMM: 22980, CORD: 23040, DeepCORD: 22980}
      align lossy: {CORD: 23790, DJ: 23940, DeepCORD: 23240}
    time:
      chordal lossy: {CORD: 24, DJ: 4, DeepCORD: 21}
  S3E Tunnel1:
    poses: 607
    edges: 835
    optimum: 93000
    robots: 3
    cost:
      chordal synchronous: {ROBO: 93010, AMM: 93010, CORD: 93010, DeepCORD: 93010}
      chordal lossy: {CORD: 93020, DJ: 93020, DeepCORD: 93020}
      align synchronous: {ROBO: 96140, AMM: 95180, CORD: 96440, DeepCORD: 95140}
      align lossy: {CORD: 111100, DJ: 115800, DeepCORD: 116600}
    time:
      chordal lossy: {CORD: 39, DJ: 6, DeepCORD: 27}
