# Every sample is this network: a triangle of 10 Gbps, with a second link of 2.5 Gbps from Bergen to Oslo.
graph [
  Network "Norway"
  node [ id 7 label "Bergen" Longitude 5.32 Latitude 60.39 ]
  node [
    id 8
    label "Oslo"
    Longitude 10.75
    Latitude 59.91
  ]
  node [ id 9 label "Troms&#248;" Longitude 18.96 Latitude 69.65 graphics [ x 1 y 2 ] ]
  edge [ source 7 target 8 LinkSpeedRaw 10000000000.0 LinkLabel "R&D [main]" ]
  edge [ source 7 target 8 LinkSpeed "2.5" LinkSpeedUnits "G" ]
  edge [ source 8 target 9 LinkSpeedRaw 1e10 ]
  edge [ source 9 target 7 LinkSpeed "10000" LinkSpeedUnits "M" ]
]
